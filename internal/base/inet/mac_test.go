package inet

import "testing"

func TestAMACIsReadInAnySpellingButOnlyWithSixBytes(t *testing.T) {
	for text, want := range map[string]string{
		"02-00-00-00-00-0A": "02:00:00:00:00:0a", "0200.0000.000a": "02:00:00:00:00:0a",
		"": "", "02:00:00:00:00": "", "02:00:00:00:00:00:00:0a": "",
	} {
		var m MAC
		err := m.UnmarshalText([]byte(text))
		if (err != nil) != (want == "") || err == nil && m.String() != want {
			t.Errorf("%q: got %s, %v", text, m, err)
		}
	}
}
