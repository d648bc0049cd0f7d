package admission

import "github.com/valyala/fasthttp"

// Exempts reports whether Config.ExemptPaths covers the request. It lets a server
// spare the same requests from limits of its own.
func (g *Gate) Exempts(ctx *fasthttp.RequestCtx) bool { return g.settings.Load().exempt.match(ctx) }
