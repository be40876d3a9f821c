package policy_test

import (
	"fmt"
	"log"

	"dotlocal/policy"
)

// Where the default policy sends a question.
func Example() {
	const typeA policy.Type = 1
	var config policy.Config
	for _, text := range []string{"printer.local", "www.example.com", "localhost"} {
		name, err := policy.ParseName(text)
		if err != nil {
			log.Panic(err)
		}
		fmt.Println(text, config.Decide(name, typeA).Route)
	}
	// Output:
	// printer.local link
	// www.example.com upstream
	// localhost here
}
