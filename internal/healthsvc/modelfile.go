package healthsvc

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"

	"github.com/vlsd-storage/vlsd/health/orf"
	"github.com/vlsd-storage/vlsd/internal/healthsvc/healthapi"
)

// Warnings says what in a health block, which may be nil, would not work on this node.
func Warnings(settings *healthapi.Settings) []string {
	if settings == nil {
		return nil
	}
	if _, _, err := readModels(settings.Model); err != nil {
		return []string{fmt.Sprintf("health: the model file can't be used, so the present models stay: %v", err)}
	}
	return nil
}

// readModels reads the admin's file, if there is one.
func readModels(path string) (set orf.Set, sha string, err error) {
	if path == "" {
		return nil, "", nil
	}
	// Opening a pipe could wait for ever.
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, "", fmt.Errorf("%s is not a regular file", path)
	}
	f, err := os.Open(path)
	if err != nil {
		return nil, "", err
	}
	defer f.Close()
	// Of the file's own bytes, since another vlsd may encode the same models differently.
	sum := sha256.New()
	if set, err = orf.Read(io.TeeReader(f, sum)); err != nil {
		return nil, "", fmt.Errorf("%s: %w", path, err)
	}
	return set, fmt.Sprintf("%x", sum.Sum(nil)), nil
}
