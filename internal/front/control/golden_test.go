package control

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/api/apitest"
)

// encodings returns the JSON of an empty T and of a full one, each of which must
// also survive being read.
func encodings[T any](t *testing.T, label string) (lines string) {
	t.Helper()
	for _, value := range []T{*new(T), apitest.Filled[T]()} {
		data, err := json.Marshal(value)
		if err != nil {
			t.Fatalf("%s: %v", label, err)
		}
		lines += fmt.Sprintf("%s %s\n", label, data)
	}
	var read T
	full, _ := json.Marshal(apitest.Filled[T]())
	err := json.Unmarshal(full, &read)
	if again, _ := json.Marshal(read); err != nil || string(again) != string(full) {
		t.Errorf("%s: %s was read as %s, %v", label, full, again, err)
	}
	return lines
}

func command[Args, Reply any](t *testing.T, c Command[Args, Reply]) string {
	t.Helper()
	return fmt.Sprintf("%s root=%t\n", c.Name, c.Root) + encodings[Args](t, c.Name+" args") + encodings[Reply](t, c.Name+" reply")
}

func section[T any](t *testing.T, key api.Section[T]) string {
	t.Helper()
	return encodings[T](t, "section "+string(key))
}

// The file holds what released clients and daemons send. A key may be added to
// it, but none may change or go.
func TestProtocolStaysByteForByte(t *testing.T) {
	got := strings.Join([]string{
		encodings[request](t, "request"), encodings[response](t, "response"),
		command(t, Query), command(t, Trace), command(t, Browse), command(t, Publish), command(t, Reconfirm), command(t, Cache),
		command(t, Flush), command(t, Monitor), command(t, Switch), command(t, Reload), command(t, Status),
		section(t, api.ResponderSection), section(t, api.LLMNRSection), section(t, api.ProxySection), section(t, api.MetricsSection),
		section(t, api.DNSSECSection),
		section(t, api.AvahiBusSection), section(t, api.ResolvedBusSection), section(t, api.LinkSettingsSection),
		command(t, SleepOffer), command(t, SleepHold), command(t, SleepRelease), command(t, SleepRegister), command(t, SleepResume),
		section(t, api.SleepProxySection),
	}, "")
	golden, err := os.ReadFile("testdata/protocol.txt")
	if err != nil {
		t.Fatal(err)
	}
	gotLines, wantLines := strings.Split(got, "\n"), strings.Split(string(golden), "\n")
	if len(gotLines) != len(wantLines) {
		t.Fatalf("got %d lines, want %d:\n%s", len(gotLines), len(wantLines), got)
	}
	for i, want := range wantLines {
		if gotLines[i] != want {
			t.Errorf("line %d:\n got %s\nwant %s", i+1, gotLines[i], want)
		}
	}
}
