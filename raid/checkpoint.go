package raid

import (
	"encoding/binary"
	"time"

	"github.com/vlsd-storage/vlsd/raid/internal/format"
)

// A log that is not filling up still goes home after a pause in writing, or at this age.
const (
	idleCheckpoint = time.Second
	lateCheckpoint = 10 * time.Second
)

func newSalt() uint64 {
	id := newID()
	return binary.LittleEndian.Uint64(id[:])
}

func (a *Array) runCheckpointer() {
	ticker := time.NewTicker(idleCheckpoint / 2)
	defer ticker.Stop()
	for {
		select {
		case <-a.background.Done():
			return
		case <-a.wake.checkpointer:
		case <-ticker.C:
			a.sealIfIdle()
		}
		a.checkpointSealed()
	}
}

// Failures here leave the array stuck, and the next write reports them.
func (a *Array) sealIfIdle() {
	if !a.logMu.TryLock() {
		return
	}
	defer a.logMu.Unlock()
	e, now := a.log.active, time.Since(clockStart)
	switch {
	case a.stuck.Load(), a.log.broken.Load():
		_ = a.drainLocked()
	case e.batches > 0 && (now-e.ended > idleCheckpoint || now-e.began > lateCheckpoint):
		_ = a.seal()
	}
}

func (a *Array) checkpointSealed() {
	a.checkpointMu.Lock()
	defer a.checkpointMu.Unlock()
	if a.sealed != nil && !a.stuck.Load() {
		_ = a.checkpoint(false)
	}
}

// drain empties the log.
func (a *Array) drain() error {
	a.logMu.Lock()
	defer a.logMu.Unlock()
	return a.drainLocked()
}

func (a *Array) drainLocked() error {
	a.checkpointMu.Lock()
	defer a.checkpointMu.Unlock()
	if a.sealed == nil && a.log.active.batches == 0 && !a.log.broken.Load() {
		return a.view.Load().failure
	}
	return a.checkpoint(true)
}

// checkpoint sends the sealed epoch home. With both it sends the active one too and
// restarts the log, for which the caller holds logMu as well as checkpointMu.
func (a *Array) checkpoint(both bool) (err error) {
	if err := a.view.Load().failure; err != nil {
		return err
	}
	defer func() { a.stuck.Store(err != nil) }()
	e := a.sealed
	if both {
		e = a.log.active
	}
	a.mu.Lock()
	log, vacant := a.label.Log, a.label.Vacant
	a.mu.Unlock()

	// Nothing goes home until its records are durable and the labels say so: from
	// then on, home is no evidence of whether a batch committed.
	if e.last > log.Committed {
		if err := a.flush(); err != nil {
			return err
		}
		if err := a.update(1, func() { a.label.Log.Committed = e.last }); err != nil {
			return err
		}
	}

	changes := a.allocs.changes(both)
	if a.stuck.Load() {
		if err := a.punch(changes); err != nil {
			return err
		}
	}
	if err := a.writeBack(both, changes); err != nil {
		return err
	}
	if err := a.punch(changes); err != nil {
		return err
	}
	// A member that drops out before its blocks are durable needs the stamps too.
	for done := false; !done; {
		var stamp uint64
		if a.view.Load().behind {
			stamp = e.number
		}
		if err := a.storeMap(changes, stamp); err != nil {
			return err
		}
		if err := a.flush(); err != nil {
			return err
		}
		done = stamp != 0 || !a.view.Load().behind
	}

	// The half is reused only once no label points into it.
	log = format.Log{Salt: log.Salt, Epoch: e.number + 1, Next: e.last + 1, Committed: e.last, Used: e.used}
	if both {
		log.Salt = newSalt()
	}
	vacant, left := vacate(vacant, changes)
	if err := a.update(2, func() { a.label.Log, a.label.Vacant = log, vacant }); err != nil {
		return err
	}
	if a.crashed {
		left = vacant // none was offered while the log was in doubt
	}
	a.crashed = false
	if a.retire(both); both {
		a.resetLog(log)
	}
	a.vacancies.add(left, both)
	return nil
}

// retire forgets the sealed epoch, or both.
func (a *Array) retire(both bool) {
	a.sealed = nil
	for slot := range a.slots {
		a.slots[slot].retire(both)
	}
	// Only now may a freed stripe be written directly: no old block overlays it.
	a.allocs.retire(both)
	a.kept.setPunching(false)
}
