// Package chart draws line and bar charts as self-contained SVG.
package chart

import (
	"bytes"
	"fmt"
	"html"
)

const (
	figureWidth = 900.0
	titleHeight = 58.0
	charWidth   = 6.6 // a generous average for the 12 px font; SVG cannot measure text
	ink         = "#222"
	faintInk    = "#666"
	gridInk     = "#e2e2e2"
)

// palette is Okabe and Ito's, which colour-blind readers can tell apart.
var palette = [...]string{"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"}

// Panel is one plot of a Figure: Lines or Bars.
type Panel interface {
	height() float64
	draw(c *canvas, width float64)
}

// Figure is a titled set of panels. One panel takes the whole width; more stand two to a row.
type Figure struct {
	Title  string
	Key    string // one line under the title: the unit, and which way is better
	Panels []Panel
}

// SVG returns the figure as an SVG document.
func (f Figure) SVG() []byte {
	columns := min(2, max(1, len(f.Panels)))
	width := figureWidth / float64(columns)
	var body canvas
	top, bottom := titleHeight, titleHeight
	for i, panel := range f.Panels {
		if i%columns == 0 {
			top = bottom
		}
		body.printf(`<g transform="translate(%.0f %.0f)">`, float64(i%columns)*width, top)
		panel.draw(&body, width)
		body.printf(`</g>`)
		bottom = max(bottom, top+panel.height())
	}
	var doc canvas
	doc.printf(`<svg xmlns="http://www.w3.org/2000/svg" width="%.0f" height="%.0f" viewBox="0 0 %.0[1]f %.0[2]f" `+
		`role="img" font-family="Helvetica, Arial, sans-serif" font-size="12" fill="%s">`, figureWidth, bottom, ink)
	doc.printf(`<title>%s</title>`, html.EscapeString(f.Title))
	doc.printf(`<rect width="100%%" height="100%%" fill="#fff"/>`) // readable on a dark page too
	doc.text(16, 26, `font-size="16" font-weight="bold"`, f.Title)
	doc.text(16, 44, `fill="`+faintInk+`"`, f.Key)
	doc.Write(body.Bytes())
	doc.printf(`</svg>`)
	return doc.Bytes()
}

type canvas struct{ bytes.Buffer }

func (c *canvas) printf(format string, args ...any) {
	fmt.Fprintf(c, format, args...)
	c.WriteByte('\n')
}

func (c *canvas) text(x, y float64, attrs, s string) {
	c.printf(`<text x="%.1f" y="%.1f" %s>%s</text>`, x, y, attrs, html.EscapeString(s))
}

func (c *canvas) line(x1, y1, x2, y2 float64, colour string) {
	c.printf(`<line x1="%.1f" y1="%.1f" x2="%.1f" y2="%.1f" stroke="%s"/>`, x1, y1, x2, y2, colour)
}

func (c *canvas) panelTitle(s string) { c.text(16, 16, `font-size="13" font-weight="bold"`, s) }
