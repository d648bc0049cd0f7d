package http2

import "encoding/binary"

// The settings of section 6.5.2.
const (
	settingTableSize     = 1
	settingPush          = 2
	settingMaxStreams    = 3
	settingInitialWindow = 4
	settingMaxFrame      = 5
	settingMaxHead       = 6
)

// maxSettings is the most entries in one frame. A change of window visits every stream.
const maxSettings = 32

func appendSetting(b []byte, id uint16, value int) []byte {
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint16(b, id), uint32(min(value, maxWindow)))
}

func (c *Conn[T]) receiveSettings(f *frame) *Error {
	switch {
	case f.has(flagAck): // ours are in force from the start
		return nil
	case f.length > maxSettings*settingSize:
		return errSettings
	}
	for p := f.payload; len(p) > 0; p = p[settingSize:] {
		switch id, value := binary.BigEndian.Uint16(p), binary.BigEndian.Uint32(p[2:]); {
		case id == settingTableSize:
			// The client's decoder insists on hearing of this, though nothing is indexed.
			c.shrinkTable = c.shrinkTable || value < c.clientTable
			c.clientTable = value
		case id == settingPush && value > 1, id == settingMaxFrame && (value < maxFrame || value >= 1<<24):
			return errSetting
		case id == settingInitialWindow:
			if err := c.setInitialWindow(int64(value)); err != nil {
				return err
			}
		}
	}
	c.write(frameSettings, flagAck, 0, nil)
	return nil
}

// setInitialWindow moves every stream's window, which is kept as an offset from it
// and may turn negative (section 6.9.2).
func (c *Conn[T]) setInitialWindow(size int64) *Error {
	if size > maxWindow {
		return errOverflow
	}
	c.initialWindow = size
	for _, s := range c.streams {
		if c.window(s) > maxWindow {
			return errOverflow
		}
		c.enqueue(s)
	}
	return nil
}
