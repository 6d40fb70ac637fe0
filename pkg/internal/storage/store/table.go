package store

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"

	bolt "go.etcd.io/bbolt"
)

var (
	bucketName = []byte("shortstop")
	// headerKey holds the format's header and the number of other keys.
	headerKey = []byte{0}
)

const checksumLen = 4

// A table is a file's pairs within one transaction. What it returns is valid
// until the transaction ends. The zero table reads as empty.
type table struct {
	tx      *bolt.Tx
	bucket  *bolt.Bucket
	count   uint64
	version uint32 // of the format, once the header is read
}

// addChecksum appends a checksum that covers the key as well.
func addChecksum(key, value []byte) []byte {
	stored := append(make([]byte, 0, len(value)+checksumLen), value...)
	return binary.BigEndian.AppendUint32(stored, checksum(0, key, value))
}

func stripChecksum(key, stored []byte) ([]byte, error) {
	end := len(stored) - checksumLen
	if end < 0 || checksum(0, key, stored[:end]) != binary.BigEndian.Uint32(stored[end:]) {
		return nil, damaged("the value of key %.40q fails its checksum", key)
	}
	return stored[:end:end], nil
}

func (t *table) has(key []byte) bool { return t.bucket != nil && t.bucket.Get(key) != nil }

func (t *table) get(key []byte) ([]byte, error) {
	if !t.has(key) {
		return nil, ErrNotFound
	}
	return stripChecksum(key, t.bucket.Get(key))
}

func (t *table) put(key, value []byte) error {
	if !t.has(key) {
		t.count++
	}
	return t.bucket.Put(key, addChecksum(key, value))
}

func (t *table) putAll(pairs ...pair) error {
	for _, p := range pairs {
		if err := t.put(p.key, p.value); err != nil {
			return err
		}
	}
	return nil
}

func (t *table) delete(key []byte) error {
	if !t.has(key) {
		return ErrNotFound
	}
	t.count--
	return t.bucket.Delete(key)
}

// replace makes pairs the table's whole content.
func (t *table) replace(pairs ...pair) error { return t.replaceBy(slices.Values(pairs)) }

func (t *table) replaceBy(pairs iter.Seq[pair]) (err error) {
	if err = t.tx.DeleteBucket(bucketName); err != nil {
		return err
	}
	if t.bucket, err = t.tx.CreateBucket(bucketName); err != nil {
		return err
	}
	t.count = 0
	for p := range pairs {
		if err := t.put(p.key, p.value); err != nil {
			return err
		}
	}
	return nil
}

func (t *table) deletePrefix(prefix []byte) error {
	var keys [][]byte
	cursor := t.bucket.Cursor()
	for key, _ := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, _ = cursor.Next() {
		keys = append(keys, slices.Clone(key))
	}
	for _, key := range keys {
		if err := t.delete(key); err != nil {
			return err
		}
	}
	return nil
}

// keyAtOrBefore returns the last key that is not after key.
func (t *table) keyAtOrBefore(key []byte) []byte {
	cursor := t.bucket.Cursor()
	found, _ := cursor.Seek(key)
	if found == nil {
		found, _ = cursor.Last()
	} else if !bytes.Equal(found, key) {
		found, _ = cursor.Prev()
	}
	return slices.Clone(found)
}

// each visits in order the pairs whose keys start with prefix.
func (t *table) each(prefix []byte, visit func(pair) error) error {
	if t.bucket == nil {
		return nil
	}
	cursor := t.bucket.Cursor()
	for key, stored := cursor.Seek(prefix); key != nil && bytes.HasPrefix(key, prefix); key, stored = cursor.Next() {
		if bytes.Equal(key, headerKey) {
			continue
		}
		value, err := stripChecksum(key, stored)
		if err != nil {
			return err
		}
		if err := visit(pair{key, value}); err != nil {
			return err
		}
	}
	return nil
}

// keys lists the keys in order, without reading their values.
func (t *table) keys() [][]byte {
	if t.bucket == nil {
		return nil
	}
	var keys [][]byte
	cursor := t.bucket.Cursor()
	for key, _ := cursor.First(); key != nil; key, _ = cursor.Next() {
		if !bytes.Equal(key, headerKey) {
			keys = append(keys, slices.Clone(key))
		}
	}
	return keys
}

// readHeader returns the file's format version and sets the count.
func (t *table) readHeader(f format) (uint32, error) {
	header, err := t.get(headerKey)
	if err != nil {
		return 0, damaged("its header is unreadable")
	}
	version, rest, err := f.parseHeader(header)
	if err != nil {
		return 0, err
	}
	if len(rest) != 8 {
		return 0, damaged("its header has the wrong length")
	}
	t.count, t.version = binary.BigEndian.Uint64(rest), version
	return version, nil
}

func (t *table) writeHeader(f format) error {
	return t.bucket.Put(headerKey, addChecksum(headerKey, binary.BigEndian.AppendUint64(f.header(), t.count)))
}
