package chart

import (
	"fmt"
	"math"
	"strings"
)

// Point is one measurement. Points that an axis cannot show (NaN, negative, or zero on a logarithmic axis) are left out.
type Point struct{ X, Y float64 }

// Series is one named line.
type Series struct {
	Name   string
	Points []Point
	Dashed bool
}

// Lines is a line chart with its legend underneath.
type Lines struct {
	Title, XLabel, YLabel string
	LogX, LogY            bool
	Series                []Series
}

const (
	plotLeft, plotTop, plotBottom = 68.0, 32.0, 252.0
	maxMarkers                    = 20 // longer series are drawn as plain lines
)

func (l Lines) height() float64 { return 350 }

func (l Lines) shown(s Series) []Point {
	fits := func(v float64, log bool) bool { return finite(v) && (v > 0 || v == 0 && !log) }
	var points []Point
	for _, p := range s.Points {
		if fits(p.X, l.LogX) && fits(p.Y, l.LogY) {
			points = append(points, p)
		}
	}
	return points
}

func (l Lines) draw(c *canvas, width float64) {
	lo, hi := Point{math.Inf(1), math.Inf(1)}, Point{}
	for _, s := range l.Series {
		for _, p := range l.shown(s) {
			lo, hi = Point{min(lo.X, p.X), min(lo.Y, p.Y)}, Point{max(hi.X, p.X), max(hi.Y, p.Y)}
		}
	}
	x := newAxis(lo.X, hi.X, l.LogX, plotLeft, width-24)
	y := newAxis(lo.Y, hi.Y, l.LogY, plotBottom, plotTop)
	c.panelTitle(l.Title)
	l.drawAxes(c, x, y)

	legend := Point{plotLeft, plotBottom + 56}
	for i, s := range l.Series {
		colour := palette[i%len(palette)]
		stroke := fmt.Sprintf(`fill="none" stroke="%s" stroke-width="2"`, colour)
		if s.Dashed {
			stroke += ` stroke-dasharray="6 4"`
		}
		var path []string
		for _, p := range l.shown(s) {
			path = append(path, fmt.Sprintf("%.1f,%.1f", x.pixel(p.X), y.pixel(p.Y)))
			if len(s.Points) <= maxMarkers && !s.Dashed {
				c.printf(`<circle cx="%.1f" cy="%.1f" r="3" fill="%s"/>`, x.pixel(p.X), y.pixel(p.Y), colour)
			}
		}
		c.printf(`<polyline points="%s" %s/>`, strings.Join(path, " "), stroke)

		entry := 34 + charWidth*float64(len(s.Name))
		if legend.X+entry > width && legend.X > plotLeft {
			legend = Point{plotLeft, legend.Y + 16}
		}
		c.printf(`<path d="M%.1f %.1fh18" %s/>`, legend.X, legend.Y-4, stroke)
		c.text(legend.X+23, legend.Y, "", s.Name)
		legend.X += entry
	}
}

func (l Lines) drawAxes(c *canvas, x, y axis) {
	const faint = `fill="` + faintInk + `" `
	for _, v := range y.ticks {
		c.line(x.from, y.pixel(v), x.to, y.pixel(v), gridInk)
		c.text(x.from-6, y.pixel(v)+4, faint+`text-anchor="end"`, short(v))
	}
	for _, v := range x.ticks {
		c.line(x.pixel(v), y.from, x.pixel(v), y.from+4, faintInk)
		c.text(x.pixel(v), y.from+17, faint+`text-anchor="middle"`, short(v))
	}
	c.line(x.from, y.from, x.to, y.from, faintInk)
	c.text((x.from+x.to)/2, y.from+35, `text-anchor="middle"`, l.XLabel)
	c.text(-(y.from+y.to)/2, 24, `text-anchor="middle" transform="rotate(-90)"`, l.YLabel)
}
