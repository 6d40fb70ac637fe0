package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/fnv"
)

// bbolt trusts its file: one bad offset makes it read outside its mapping,
// recurse without end or allocate without bound, and the last two can't be
// recovered from. The file of TestLoopOfPagesIsRefused ends v1.5.0 with a fatal
// stack overflow. So we check the structure before bbolt sees it. This is
// version 2 of its format, which is in the machine's byte order.
const (
	boltMagic   = 0xED0CDAED
	boltVersion = 2
	// pageSize is fixed, so that files don't depend on the machine's.
	pageSize = 4096

	pageHeaderLen   = 16 // id u64, flags u16, count u16, overflow u32
	elementLen      = 16 // branch: pos u32, key u32, page u64; leaf: flags, pos, key, value u32
	bucketHeaderLen = 16 // root page u64, sequence u64
	metaLen         = 56 // followed by its checksum

	branchPage   = 0x01
	leafPage     = 0x02
	freelistPage = 0x10
	bucketFlag   = 0x01

	longFreelist = 0xFFFF // in place of a count, which then comes first in the list
	noFreelist   = ^uint64(0)
	maxDepth     = 64
)

var (
	native = binary.NativeEndian
	// errNotOurBolt is for a file that is no bbolt file, or one with settings we never use.
	errNotOurBolt = errors.New("not our kind of bbolt file")
)

// A meta is one of the two pages that say where a committed state starts.
type meta struct{ root, freelist, pages, txid uint64 }

// checkPages reports whether bbolt can safely read and change file.
func checkPages(file []byte) error {
	latest, err := latestMeta(file)
	if err != nil {
		return err
	}
	if latest.pages > uint64(len(file)/pageSize) {
		return damaged("it is cut short, to %d bytes of %d", len(file), latest.pages*pageSize)
	}
	walk := pageWalk{file: file, claimed: make([]bool, latest.pages)}
	if err := walk.freelist(latest.freelist); err != nil {
		return err
	}
	_, err = walk.tree(latest.root, 0)
	return err
}

// latestMeta demands both meta pages. bbolt would fall back to the other one,
// and so undo the last commit without a word.
func latestMeta(file []byte) (meta, error) {
	first, err0 := readMeta(file)
	second, err1 := readMeta(file[min(pageSize, len(file)):])
	switch {
	case errors.Is(err0, errNotOurBolt) && err1 != nil:
		return meta{}, err0
	case err0 != nil || err1 != nil:
		return meta{}, damaged("a meta page is unreadable")
	case second.txid == first.txid:
		return meta{}, damaged("one meta page is a copy of the other")
	case second.txid > first.txid:
		first = second
	}
	if first.freelist == noFreelist {
		return meta{}, errNotOurBolt
	}
	return first, nil
}

func readMeta(page []byte) (meta, error) {
	if len(page) < pageHeaderLen+metaLen+8 || native.Uint32(page[pageHeaderLen:]) != boltMagic {
		return meta{}, errNotOurBolt
	}
	m, sum := page[pageHeaderLen:], fnv.New64a()
	sum.Write(m[:metaLen])
	if sum.Sum64() != native.Uint64(m[metaLen:]) {
		return meta{}, ErrDamaged
	}
	if native.Uint32(m[4:]) != boltVersion || native.Uint32(m[8:]) != pageSize {
		return meta{}, errNotOurBolt
	}
	return meta{
		root: native.Uint64(m[16:]), freelist: native.Uint64(m[32:]),
		pages: native.Uint64(m[40:]), txid: native.Uint64(m[48:]),
	}, nil
}

// A pageWalk visits each page at most once, which bounds its work.
type pageWalk struct {
	file    []byte
	claimed []bool
}

func (w *pageWalk) claim(id uint64) error {
	if id < 2 || id >= uint64(len(w.claimed)) || w.claimed[id] {
		return damaged("page %d is out of range or used twice", id)
	}
	w.claimed[id] = true
	return nil
}

// page claims and returns a page with its overflow.
func (w *pageWalk) page(id uint64) ([]byte, error) {
	if err := w.claim(id); err != nil {
		return nil, err
	}
	page := w.file[id*pageSize:]
	if native.Uint64(page) != id {
		return nil, damaged("page %d has a bad header", id)
	}
	overflow := uint64(native.Uint32(page[12:]))
	for i := range overflow {
		if err := w.claim(id + 1 + i); err != nil {
			return nil, err
		}
	}
	return page[:(1+overflow)*pageSize], nil
}

func flagsAndCount(page []byte) (uint16, uint64) {
	return native.Uint16(page[8:]), uint64(native.Uint16(page[10:]))
}

func (w *pageWalk) freelist(id uint64) error {
	page, err := w.page(id)
	if err != nil {
		return err
	}
	flags, count := flagsAndCount(page)
	ids := page[pageHeaderLen:]
	if count == longFreelist {
		count, ids = native.Uint64(ids), ids[8:]
	}
	if flags != freelistPage || count > uint64(len(ids)/8) {
		return damaged("the list of free pages is unreadable")
	}
	for i := range count {
		if err := w.claim(native.Uint64(ids[i*8:])); err != nil {
			return err
		}
	}
	return nil
}

// tree checks the pages from id down, and returns their first key.
func (w *pageWalk) tree(id uint64, depth int) ([]byte, error) {
	page, err := w.page(id)
	if err != nil {
		return nil, err
	}
	return w.node(page, depth)
}

func (w *pageWalk) node(page []byte, depth int) (first []byte, err error) {
	flags, count := flagsAndCount(page)
	check := w.leafElement
	if flags == branchPage && count > 0 {
		check = w.branchElement
	} else if flags != leafPage {
		return nil, damaged("page %d is of the wrong kind", native.Uint64(page))
	}
	if depth > maxDepth || pageHeaderLen+count*elementLen > uint64(len(page)) {
		return nil, damaged("page %d is too deep or too full", native.Uint64(page))
	}
	var previous []byte
	for i := range count {
		key, err := check(page[pageHeaderLen+i*elementLen:], depth+1)
		if err != nil {
			return nil, err
		}
		if bytes.Compare(previous, key) >= 0 {
			return nil, damaged("the keys of page %d are out of order", native.Uint64(page))
		}
		if previous = key; i == 0 {
			first = key
		}
	}
	return first, nil
}

func (w *pageWalk) branchElement(element []byte, depth int) ([]byte, error) {
	key, _, err := keyAndValue(element, native.Uint32(element), native.Uint32(element[4:]), 0)
	if err != nil {
		return nil, err
	}
	child := native.Uint64(element[8:])
	first, err := w.tree(child, depth)
	if err == nil && !bytes.Equal(first, key) {
		err = damaged("page %d is filed under the wrong key", child)
	}
	return key, err
}

func (w *pageWalk) leafElement(element []byte, depth int) ([]byte, error) {
	key, value, err := keyAndValue(element, native.Uint32(element[4:]), native.Uint32(element[8:]), native.Uint32(element[12:]))
	if err == nil && native.Uint32(element)&bucketFlag != 0 {
		err = w.bucket(value, depth)
	}
	return key, err
}

// bucket checks a bucket, whose pages are a tree or one leaf inside its value.
func (w *pageWalk) bucket(value []byte, depth int) (err error) {
	if len(value) >= bucketHeaderLen && native.Uint64(value) != 0 {
		_, err = w.tree(native.Uint64(value), depth)
		return err
	}
	page := value[min(bucketHeaderLen, len(value)):]
	if len(page) < pageHeaderLen || native.Uint64(page) != 0 || native.Uint16(page[8:]) != leafPage {
		return damaged("a bucket is unreadable")
	}
	_, err = w.node(page, depth)
	return err
}

// keyAndValue finds an element's data, which lies pos bytes after its start.
func keyAndValue(element []byte, pos, keyLen, valueLen uint32) (key, value []byte, err error) {
	if uint64(pos)+uint64(keyLen)+uint64(valueLen) > uint64(len(element)) {
		return nil, nil, damaged("a value lies outside its page")
	}
	return element[pos:][:keyLen], element[pos:][keyLen:][:valueLen], nil
}
