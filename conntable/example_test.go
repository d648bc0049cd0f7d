package conntable_test

import (
	"fmt"
	"time"

	"github.com/fastserve/fastserve/conntable"
)

func Example() {
	const idle conntable.List = 1
	var table conntable.Table[string]

	first := table.Insert("first", idle, 1*time.Second)
	second := table.Insert("second", idle, 2*time.Second)
	table.Touch(first, idle, 3*time.Second) // it has served a request

	fmt.Println("evict", table.EvictOldest(idle, 10*time.Second).Value)
	table.Remove(second)
	fmt.Println("stale:", table.Get(second) == nil)
	// Output:
	// evict second
	// stale: true
}
