// Package apitest makes values for tests of the api's types.
package apitest

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"reflect"
	"time"

	"dotlocal/internal/base/inet"
	"dotlocal/internal/dns/lookup"
	"dotlocal/internal/dns/wire"
	"dotlocal/policy"
)

// Filled returns a T in which nothing is zero or empty. Strings and numbers count
// up in the order of the fields, so that two which were swapped show.
func Filled[T any]() T {
	var value T
	new(filler).fill(reflect.ValueOf(&value).Elem())
	return value
}

// samples are the values of the types that have a text form of their own.
func samples() []any {
	server, _ := lookup.ParseServer("tls://192.0.2.1#dns.example")
	return []any{
		wire.MustName("Büro.local"), wire.TypeSRV, policy.Upstream, server, json.RawMessage(`{}`), time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC),
		netip.MustParseAddr("fe80::1%eth0"), netip.MustParseAddrPort("192.0.2.1:53"), netip.MustParsePrefix("2001:db8::1/64"),
		inet.MAC{2, 0, 0x5e, 0x10, 0, 1},
	}
}

type filler struct{ count int }

func (f *filler) fill(v reflect.Value) {
	for _, sample := range samples() {
		if reflect.TypeOf(sample) == v.Type() {
			v.Set(reflect.ValueOf(sample))
			return
		}
	}
	switch v.Kind() {
	case reflect.Struct:
		for i := range v.NumField() {
			if field := v.Type().Field(i); field.IsExported() && field.Tag.Get("json") != "-" {
				f.fill(v.Field(i))
			}
		}
	case reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		f.fill(v.Elem())
	case reflect.Slice:
		v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		f.fill(v.Index(0))
	case reflect.Map:
		key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
		f.fill(key)
		f.fill(value)
		v.Set(reflect.MakeMap(v.Type()))
		v.SetMapIndex(key, value)
	case reflect.Bool:
		v.SetBool(true)
	case reflect.String:
		f.count++
		v.SetString(fmt.Sprint("text", f.count))
	default:
		f.count++
		v.Set(reflect.ValueOf(f.count).Convert(v.Type()))
	}
}
