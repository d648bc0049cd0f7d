package poller

import (
	"sync"
	"testing"
)

func TestIndexKeepsEveryOwnerWhileItGrows(t *testing.T) {
	const writers, descriptors = 4, 10 * pageSize
	var index Index[int32]
	var all sync.WaitGroup
	for first := range int32(writers) {
		all.Go(func() {
			for fd := first; fd < descriptors; fd += writers {
				index.Set(fd, new(fd))
			}
		})
	}
	all.Wait()
	for fd := range int32(descriptors) {
		if got := index.Get(fd); got == nil || *got != fd {
			t.Fatalf("descriptor %d has the owner %v", fd, got)
		}
	}
	if index.Set(7, nil); index.Get(7) != nil || index.Get(descriptors) != nil {
		t.Error("a free descriptor has an owner")
	}
}
