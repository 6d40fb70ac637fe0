package store

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
)

const (
	frameHeadLen = 6 // key length u16, value length u32
	// maxFrameLen is twice the largest value, which is a zone of version 1.
	maxFrameLen = 256 << 20
)

// writeStream writes the form of backups and dumps: a header, a frame for each
// pair, and an empty frame. Each frame ends with a checksum of the header and all
// frames so far, so none can be lost or moved.
func writeStream(w io.Writer, f format, pairs iter.Seq[pair]) error {
	out, sum := bufio.NewWriter(w), checksum(0, f.header())
	_, err := out.Write(f.header()) // all later writes, and Flush, repeat an error
	frame := func(p pair) bool {
		head := binary.BigEndian.AppendUint16(nil, uint16(len(p.key)))
		head = binary.BigEndian.AppendUint32(head, uint32(len(p.value)))
		sum = checksum(sum, head, p.key, p.value)
		for _, part := range [][]byte{head, p.key, p.value, binary.BigEndian.AppendUint32(nil, sum)} {
			_, err = out.Write(part)
		}
		return err == nil
	}
	pairs(frame)
	frame(pair{})
	if err := out.Flush(); err != nil {
		return fmt.Errorf("write the %s: %w", f.name, err)
	}
	return nil
}

// readStream hands visit the up-to-date pairs of a stream as they arrive. Only at
// its end is the stream known to be whole.
func readStream(r io.Reader, f format, visit func(pair) error) error {
	in := bufio.NewReaderSize(r, chunkSize)
	header, err := readBytes(in, int64(len(f.header())))
	if err != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	version, _, err := f.parseHeader(header)
	if err != nil {
		return err
	}
	for sum := checksum(0, header); ; {
		var p pair
		if p, sum, err = readFrame(in, sum); err != nil {
			return err
		}
		if len(p.key) == 0 {
			break
		}
		if p, err = f.upgrade(p, version); err != nil {
			return err
		}
		if err := visit(p); err != nil {
			return err
		}
	}
	if _, err := in.ReadByte(); err == nil {
		return damaged("there is data after its end")
	}
	return nil
}

func readFrame(in io.Reader, sum uint32) (pair, uint32, error) {
	head, err := readBytes(in, frameHeadLen)
	if err != nil {
		return pair{}, 0, err
	}
	keyLen := int64(binary.BigEndian.Uint16(head))
	end := keyLen + int64(binary.BigEndian.Uint32(head[2:]))
	if end > maxFrameLen {
		return pair{}, 0, damaged("a part of it claims more than the limit of %d MiB", maxFrameLen>>20)
	}
	body, err := readBytes(in, end+checksumLen)
	if err != nil {
		return pair{}, 0, err
	}
	if sum = checksum(sum, head, body[:end]); sum != binary.BigEndian.Uint32(body[end:]) {
		return pair{}, 0, damaged("a part of it fails its checksum")
	}
	return pair{body[:keyLen:keyLen], body[keyLen:end:end]}, sum, nil
}

// readBytes takes memory as the data arrives, since size may be damaged.
func readBytes(in io.Reader, size int64) ([]byte, error) {
	buf := bytes.NewBuffer(make([]byte, 0, min(size, 2*chunkSize)+bytes.MinRead))
	_, err := io.CopyN(buf, in, size)
	if errors.Is(err, io.EOF) {
		err = damaged("it is cut short")
	}
	return buf.Bytes(), err
}
