package bridge

import (
	"github.com/valyala/fasthttp"
)

var replyPairs = findPairs("Response")

// AddReplyField adds a field to the reply's head exactly as it is given. fasthttp's
// setters respell the names that they know, move those fields, and keep only the last
// of some. The name must be a token that does not frame the message, and the value
// free of control characters.
func AddReplyField(ctx *fasthttp.RequestCtx, name, value []byte) {
	if !directWorks() {
		ctx.Response.Header.AddBytesKV(name, value)
		return
	}
	p := nextPair(replyPairs.of(ctx))
	assign(&p.key, name)
	assign(&p.value, value)
}
