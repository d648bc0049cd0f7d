//go:build !purego

package ascii

// IndexControl returns the index of the first control byte or DEL in b, or len(b). It
// uses SSE2, which every amd64 processor has.
//
//go:noescape
func IndexControl(b []byte) int
