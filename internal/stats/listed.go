package stats

import (
	"reflect"
	"sync"
	"unsafe"

	"github.com/VictoriaMetrics/metrics"

	"github.com/fastserve/fastserve/internal/private"
)

// Programs find a server's gauges with Set.ListMetricNames and Set.GetOrCreateGauge. But
// the library writes a gauge that it knows with an empty HELP line, and again for each set
// on a page. A set looks names up in a map and writes from a separate list, so the map is
// given the gauge, and the list keeps an empty histogram of that name, which writes nothing.

var (
	setLock, setLockErr = private.Find[metrics.Set, sync.Mutex]("mu")

	setIndexType, setIndexOffset, setIndexErr = private.Locate(reflect.TypeFor[metrics.Set](), "m")

	// canList is false under a release of the library that has changed those fields.
	canList = setLockErr == nil && setIndexErr == nil && setIndexType.Kind() == reflect.Map && setIndexType.Key() == reflect.TypeFor[string]()
)

// list adds a gauge to a set that is not yet shared, and leaves the writing to the caller.
// due reports whether that is still so: the program may unregister or replace the gauge.
// Where the library must do the writing, it reports false from the start.
func list(set *metrics.Set, series string, read func() float64) (due func() bool) {
	if !canList {
		set.NewGauge(series, read)
		return func() bool { return false }
	}
	donor, key := metrics.NewSet(), reflect.ValueOf(series)
	donor.NewGauge(series, read)
	entry := index(donor).MapIndex(key)
	set.NewHistogram(series)
	index(set).SetMapIndex(key, entry)
	return func() bool {
		setLock.Of(set).Lock()
		defer setLock.Of(set).Unlock()
		return index(set).MapIndex(key).Equal(entry)
	}
}

// index returns the map in which a set looks names up.
func index(set *metrics.Set) reflect.Value {
	return reflect.NewAt(setIndexType, unsafe.Add(unsafe.Pointer(set), setIndexOffset)).Elem()
}
