package raid

import "sync"

const lockCount = 1024

// stripeLocks orders the calls on each stripe. Stripes share locks by remainder.
type stripeLocks [lockCount]sync.RWMutex

// each visits the locks of n stripes from first, always in the same order.
func (l *stripeLocks) each(first, n int64, f func(*sync.RWMutex)) {
	lo := first % lockCount
	hi := lo + min(n, lockCount)
	for i := int64(0); i < hi-lockCount; i++ {
		f(&l[i])
	}
	for i := lo; i < min(hi, lockCount); i++ {
		f(&l[i])
	}
}

func (l *stripeLocks) lock(first, n int64)    { l.each(first, n, (*sync.RWMutex).Lock) }
func (l *stripeLocks) unlock(first, n int64)  { l.each(first, n, (*sync.RWMutex).Unlock) }
func (l *stripeLocks) rlock(first, n int64)   { l.each(first, n, (*sync.RWMutex).RLock) }
func (l *stripeLocks) runlock(first, n int64) { l.each(first, n, (*sync.RWMutex).RUnlock) }

// quiesced runs f while no I/O is under way and the log is empty.
func (a *Array) quiesced(f func() error) error {
	// Most of the log goes home first, while reads still flow.
	if err := a.drain(); err != nil {
		return err
	}
	a.stripes.lock(0, lockCount)
	defer a.stripes.unlock(0, lockCount)
	a.logMu.Lock()
	defer a.logMu.Unlock()
	if err := a.drainLocked(); err != nil {
		return err
	}
	a.checkpointMu.Lock()
	defer a.checkpointMu.Unlock()
	return f()
}
