// Package clustertest holds the tests of a cluster of real vlsd processes.
package clustertest
