// Package testcert forwards to the module's internal/testcert.
package testcert

import (
	"testing"

	"github.com/vlsd-storage/vlsd/internal/testcert"
)

// An Authority signs certificates.
type Authority = testcert.Authority

// New returns a new root.
func New(t testing.TB) *Authority { return testcert.New(t) }
