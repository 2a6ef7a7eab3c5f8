package healthapi

import (
	"bytes"
	"encoding/json"
	"fmt"

	"github.com/vlsd-storage/vlsd/disk"
	"github.com/vlsd-storage/vlsd/health/policy"
)

// recordVersion is that of the JSON records in docs/formats/model.md.
const recordVersion = 1

// EncodeRecord returns a struct's JSON, with a version as its first field.
func EncodeRecord[T any](record *T) ([]byte, error) {
	fields, err := json.Marshal(record)
	if err != nil {
		return nil, err
	}
	data := fmt.Appendf(nil, `{"version":%d`, recordVersion)
	if len(fields) > len("{}") {
		data = append(data, ',')
	}
	return append(data, fields[1:]...), nil
}

// DecodeRecord undoes EncodeRecord. A record that is too new gives disk.ErrVersion.
func DecodeRecord[T any](data []byte) (*T, error) {
	// The version alone first, since a later one may give any other field another type.
	var head struct {
		Version uint64 `json:"version"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		return nil, err
	}
	if head.Version > recordVersion {
		return nil, fmt.Errorf("its %w: version %d", disk.ErrVersion, head.Version)
	}
	record := new(T)
	if err := json.Unmarshal(data, record); err != nil {
		return nil, err
	}
	return record, nil
}

// DecodeSettings reads the stored settings, of which there may be none. With an
// error it returns the mode advise, since the default would replace disks.
func DecodeSettings(data []byte) (Settings, error) {
	if len(data) == 0 {
		return Settings{}, nil
	}
	s, err := DecodeRecord[Settings](data)
	if err != nil {
		return Settings{Mode: policy.Advise}, err
	}
	return *s, nil
}

// Equal reports whether the two would be stored alike.
func (s Settings) Equal(other Settings) bool {
	a, errA := EncodeRecord(&s)
	b, errB := EncodeRecord(&other)
	return errA == nil && errB == nil && bytes.Equal(a, b)
}
