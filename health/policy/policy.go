// Package policy decides which drives to replace before they fail, and when.
package policy
