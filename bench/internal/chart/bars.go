package chart

// Bar is one labelled value. Low and High, if they differ, are drawn as its spread.
type Bar struct {
	Label            string
	Value, Low, High float64
	Highlight        bool
}

// Bars is a horizontal bar chart that starts at zero. Values that are negative or not finite get no bar.
type Bars struct {
	Title string
	Bars  []Bar
}

const barPitch = 22.0

func (b Bars) height() float64 { return 44 + barPitch*float64(len(b.Bars)) }

func (b Bars) draw(c *canvas, width float64) {
	var longest, top float64
	for _, bar := range b.Bars {
		longest = max(longest, float64(len(bar.Label)))
		if reach := max(bar.Value, bar.High); finite(reach) {
			top = max(top, reach)
		}
	}
	if top == 0 {
		top = 1
	}
	x := axis{ticks: []float64{0, top}, from: 24 + charWidth*longest, to: width - 60}
	c.panelTitle(b.Title)
	for i, bar := range b.Bars {
		y := 28 + barPitch*float64(i)
		c.text(x.from-8, y+12, `text-anchor="end"`, bar.Label)
		if !finite(bar.Value+bar.Low+bar.High) || bar.Value < 0 {
			continue
		}
		colour := "#b4bcc4"
		if bar.Highlight {
			colour = palette[0]
		}
		c.printf(`<rect x="%.1f" y="%.1f" width="%.1f" height="16" fill="%s"/>`, x.from, y, x.pixel(bar.Value)-x.from, colour)
		if bar.High > bar.Low {
			c.line(x.pixel(max(0, bar.Low)), y+8, x.pixel(bar.High), y+8, ink)
		}
		c.text(x.pixel(max(bar.Value, bar.High))+6, y+12, "", short(bar.Value))
	}
}
