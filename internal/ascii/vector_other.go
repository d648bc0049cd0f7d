//go:build !amd64 || purego

package ascii

// IndexControl is described in vector_amd64.go.
func IndexControl(b []byte) int { return indexControl(b) }

// Field is described in vector_amd64.go.
func Field(b []byte) (colon, end int, capitalised bool) { return field(b) }

// Capitalise is described in vector_amd64.go.
func Capitalise(name []byte) (wasSmall bool) { return capitalise(name) }
