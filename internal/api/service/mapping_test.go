package service

import (
	"bytes"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"dotlocal/internal/api"
	"dotlocal/internal/api/apitest"
	"dotlocal/internal/dnstest"
	"dotlocal/internal/link/browse"
	"dotlocal/internal/link/querier"
	"dotlocal/internal/state"
	"dotlocal/internal/upstream"
)

// values lists what a value holds in the order of its fields, whatever their names.
func values(value any) (list []string) {
	v := reflect.ValueOf(value)
	if _, isText := value.(fmt.Stringer); isText || v.Kind() != reflect.Struct && v.Kind() != reflect.Slice {
		return []string{fmt.Sprint(value)}
	}
	if v.Kind() == reflect.Slice {
		for i := range v.Len() {
			list = append(list, values(v.Index(i).Interface())...)
		}
		return list
	}
	for _, field := range v.Fields() {
		list = append(list, values(field.Interface())...)
	}
	return list
}

// checkMapping sees that each value of a full From comes out once, and in its place.
// Then come the fields that convert leaves to its caller.
func checkMapping[From, To any](t *testing.T, convert func(From) To, left ...string) {
	t.Helper()
	from := apitest.Filled[From]()
	dnstest.Equal(t, fmt.Sprintf("%T", from), values(convert(from)), append(values(from), left...))
}

func TestNoFieldIsLostOrSwapped(t *testing.T) {
	checkMapping(t, stubStatus, "false")
	checkMapping(t, linkStatus)
	checkMapping(t, serverStatus, "")
	checkMapping(t, proxyStatus)
	checkMapping(t, publishedName)

	event := apitest.Filled[browse.Event]()
	for from, to := range map[browse.Change]api.Change{browse.Added: api.Added, browse.Changed: api.Changed, browse.Removed: api.Removed} {
		event.Change = from
		dnstest.Equal(t, "change", browseEvent(event).Change, to)
		dnstest.Equal(t, "instance", values(browseEvent(event).Instance), values(event.Instance))
	}

	q := apitest.Filled[querier.Status]()
	dnstest.Equal(t, "the drops that doctor knows", []api.Drop{api.Drop(querier.DropSourcePort), api.Drop(querier.DropHopLimit)}, []api.Drop{api.DropSourcePort, api.DropHopLimit})
	m := mdnsStatus(q)
	dnstest.Equal(t, "querier", values(m)[1:], slices.Concat(values([]any{q.Records, q.Bytes, q.Evictions, q.Misses, q.Pending, q.Watches, q.Drops}), values(q.Links)))

	f := apitest.Filled[upstream.Status]()
	dnstest.Equal(t, "forwarder", values(upstreamStatus(&state.Machine{}, &state.Plan{}, f))[1:], values([]any{f.Cache, f.InFlight, f.Counts, f.Drops}))
}

func TestStatusOfIdlePartsHasNoNull(t *testing.T) {
	s, _ := newService(t)
	data := dnstest.Must(json.Marshal(dnstest.Must(s.Status(t.Context()))))
	if bytes.Contains(data, []byte("null")) || !bytes.Contains(data, []byte(`"features":{}`)) {
		t.Errorf("%s", data)
	}
}
