//go:build !purego

package ascii

// IndexControl returns the index of the first control byte or DEL in b, or len(b).
//
//go:noescape
func IndexControl(b []byte) int

// Field recognises a line of the usual form at the start of b: a name of letters and
// dashes, a colon and a space, a value with no control byte and no space at either end,
// and CRLF. It returns the indexes of the colon and the CR, and whether [Capitalise] would
// leave the name as it is. For any other line, colon is 0. So it may be for a line that
// has less than [Slack] after it.
//
//go:noescape
func Field(b []byte) (colon, end int, capitalised bool)

// Capitalise gives each word of a field's name a capital and no other, and reports
// whether the name had only small letters and dashes. It may garble a name that is not
// ASCII, and it panics unless the name has [Slack] after it.
func Capitalise(name []byte) (wasSmall bool) {
	_ = name[:len(name)+Slack]
	return capitaliseBlocks(name)
}

//go:noescape
func capitaliseBlocks(name []byte) (wasSmall bool)
