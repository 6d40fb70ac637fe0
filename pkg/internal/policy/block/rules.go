package block

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"hash"
	"io"

	"github.com/gaissmai/bart"

	"github.com/shortstop-dns/shortstop/pkg/internal/sys/textfile"
	"github.com/shortstop-dns/shortstop/pkg/internal/wire"
)

// rules is the content of one list or zone. It never changes once it is read.
type rules struct {
	names     table
	addresses bart.Table[rule]
	records   map[uint32][]wire.RRset // the local data of a zone, by the line of its rule

	file     fileStamp // of what they were read from, if that was one
	rejected int
	problems []Problem // the first maxProblems of those
	// digest stands for all that decides answers, so not for comments or a serial.
	digest [sha256.Size]byte
}

// A Problem is a line that was skipped.
type Problem struct {
	Line   int    `json:"line"`
	Reason string `json:"reason"`
}

func (p Problem) String() string { return fmt.Sprintf("line %d: %s", p.Line, p.Reason) }

const (
	maxProblems = 20
	maxQuoted   = 80
)

var (
	errHTML     = errors.New("it is a web page, not a list; use the address of the raw file")
	errLongLine = errors.New("the line is too long")
)

// A parser reads one format. An error from line rejects that line alone.
type parser interface {
	line(number uint32, text []byte) error
	// skip stands in for line where that can't be read.
	skip(text []byte)
	finish(digest hash.Hash)
}

// readRules reads a list, or a response policy zone.
func readRules(r io.Reader, isZone bool) (*rules, error) {
	read := &rules{}
	var p parser = &listParser{rules: read}
	if isZone {
		p = newZoneParser(read)
	}
	begun := false
	err := textfile.EachLine(r, func(number int, text []byte) error {
		trimmed := bytes.TrimSpace(text)
		if !begun && bytes.HasPrefix(trimmed, []byte("<")) {
			return errHTML
		}
		begun = begun || len(trimmed) > 0
		var err error
		switch {
		case len(text) >= textfile.MaxLineLen:
			err = errLongLine
			p.skip(text)
		case bytes.IndexByte(text, 0) >= 0:
			err = textfile.ErrZeroByte
			p.skip(text)
		default:
			err = p.line(uint32(number), text)
		}
		if errors.Is(err, errTooManyNames) || errors.Is(err, errTooMuchData) {
			return err
		} else if err != nil {
			read.reject(number, trimmed, err)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	digest := sha256.New()
	p.finish(digest)
	for _, chunk := range read.names.chunks {
		digest.Write(chunk)
	}
	digest.Sum(read.digest[:0])
	read.names.index()
	return read, nil
}

func (r *rules) reject(line int, text []byte, cause error) {
	if r.rejected++; len(r.problems) < maxProblems {
		r.problems = append(r.problems, Problem{line, fmt.Sprintf("%q: %v", text[:min(len(text), maxQuoted)], cause)})
	}
}

func (r *rules) size() int { return r.names.count + r.addresses.Size() }
