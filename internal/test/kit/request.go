package kit

import (
	"fmt"
	"strings"
)

// Fields that many requests have.
const (
	Chunked = "Transfer-Encoding: chunked"
	Closing = "Connection: close"
	Expect  = "Expect: 100-continue"
)

// Length returns a Content-Length field.
func Length(n int) string { return fmt.Sprint("Content-Length: ", n) }

// Head returns the head of an HTTP/1.1 request.
func Head(method, target string, fields ...string) string {
	lines := append([]string{method + " " + target + " HTTP/1.1", "Host: example.com"}, fields...)
	return strings.Join(lines, "\r\n") + "\r\n\r\n"
}

// Get returns a GET.
func Get(target string, fields ...string) string { return Head("GET", target, fields...) }

// Declare returns the head of a POST whose body has the given length.
func Declare(target string, length int, fields ...string) string {
	return Head("POST", target, append(fields, Length(length))...)
}

// Post returns a POST with its body.
func Post(target, body string, fields ...string) string {
	return Declare(target, len(body), fields...) + body
}

// DeclareChunks returns the head of a POST whose body is chunked.
func DeclareChunks(target string, fields ...string) string {
	return Head("POST", target, append(fields, Chunked)...)
}
