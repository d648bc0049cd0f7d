package ascii

// tokenBytes marks the bytes of a token (RFC 9110, section 5.6.2).
var tokenBytes = func() (set [256]bool) {
	for _, c := range "!#$%&'*+-.^_`|~0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ" {
		set[c] = true
	}
	return set
}()

// TokenLen returns the length of the token that s starts with.
func TokenLen[S string | []byte](s S) int {
	for i := range len(s) {
		if !tokenBytes[s[i]] {
			return i
		}
	}
	return len(s)
}

// IsToken reports whether s is a token, as a method and a field's name must be.
func IsToken[S string | []byte](s S) bool { return len(s) > 0 && TokenLen(s) == len(s) }
