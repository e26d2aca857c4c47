package sim

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/clag"
	"github.com/urgc/urgc/internal/wal"
	"github.com/urgc/urgc/internal/wire"
)

func upToDateOnDisks(founders int) Options {
	o := onDisks(founders)
	o.Member.Features = wire.Supported
	return o
}

func (s script) backup(n *Node) *Backup {
	s.t.Helper()
	b, err := n.Backup()
	require.NoError(s.t, err)
	return b
}

func (s script) loseAll() {
	for _, n := range s.Live() {
		n.PowerCut()
		s.Wipe(n.Host)
	}
}

func TestARestoredGroupGoesOnFromTheBackup(t *testing.T) {
	for seed := range uint64(12) {
		o := upToDateOnDisks(1 + int(seed%3))
		o.Seed, o.Retain, o.Member.HasState = seed, 128<<10, seed%2 == 0
		s, n := found(t, o)
		old := n[0].Entity.Group()
		// Messages span chunks, so the backup ends inside some.
		stop := s.traffic(ms, 3000, n...)
		s.Run(20*ms + s.UpTo(300*ms))
		confirmed, b := n[0].Order(), s.backup(n[0])
		s.Run(20 * ms)
		stop()
		s.loseAll()

		host := Host(s.Rand.IntN(len(n)))
		require.NoError(t, s.Restore(b, host))
		var members []*Node
		for h := range Host(len(n)) {
			if h != host {
				members = append(members, s.Start(h))
			}
		}
		s.Run(3 * time.Second)
		for _, m := range members {
			require.Zero(t, m.Entity.Group(), "the others must wait for the restored member")
		}
		first := s.Start(host)
		members = append(members, first)
		s.resume(members...)
		assert.NotEqual(t, old, first.Entity.Group())
		assert.NotEqual(t, n[host].ID, first.ID)
		assert.Greater(t, first.Order(), confirmed)

		for i, m := range members {
			m.PowerCut()
			members[i] = s.Start(m.Host)
		}
		s.resume(members...)
	}
}

func TestARestoreDropsAbsentVotersAndOtherMembers(t *testing.T) {
	s, n := found(t, upToDateOnDisks(3))
	d := s.Start(3)
	s.resume(n[0], n[1], n[2], d)
	s.Run(time.Second)
	n[1].PowerCut()
	s.Run(5 * time.Second)
	n[2].PowerCut()
	s.until(10*time.Second, "a voter is absent", func() bool { return len(d.Entity.Registry().Absent) != 0 })
	b := s.backup(d)
	s.loseAll()
	s.Wipe(1)
	require.NoError(t, s.Restore(b, 2))
	c := s.Start(2)
	s.resume(c)
	assert.Empty(t, c.Entity.Registry().Absent)
	assert.ElementsMatch(t, s.Member.Founders, c.Entity.Registry().Expected)
	s.resume(c, s.Start(0), s.Start(1))
}

func TestABackupOutlivesRetention(t *testing.T) {
	o := upToDateOnDisks(3)
	o.Retain, o.Member.HasState = 64<<10, true
	s, n := found(t, o)
	s.flow(200*ms, n, n...)
	finish, err := n[1].BeginBackup()
	require.NoError(t, err)
	last := n[1].log.Segments.Last().Number
	s.flow(400*ms, n, n...)
	require.Greater(t, n[1].log.Segments.First().Number, last, "every file of the backup is gone")
	b, err := finish()
	require.NoError(t, err)
	s.loseAll()
	require.NoError(t, s.Restore(b, 0))
	a := s.Start(0)
	s.resume(a, s.Start(1), s.Start(2))
	assert.True(t, a.Restored())
}

func TestABackupThatRetentionOvertakesIsRefused(t *testing.T) {
	o := upToDateOnDisks(1)
	o.Retain, o.SegmentSize = 600<<10, 1<<10
	s, n := found(t, o)
	s.flow(700*ms, n, n...)
	finish, err := n[0].BeginBackup()
	require.NoError(t, err)
	s.flow(700*ms, n, n...)
	b, err := finish()
	require.ErrorIs(t, err, wal.ErrOvertaken)
	require.ErrorContains(t, s.Restore(b, 0), "retention removed")
	assert.Zero(t, s.disks[0].Size())
}

func TestDamageToTheLastSavedBatchFailsABackup(t *testing.T) {
	s, n := found(t, upToDateOnDisks(1))
	s.flow(5*ms, n, n...)
	order := n[0].Order()
	n[0].Send(100)
	s.until(time.Second, "it is delivered", func() bool { return n[0].Order() > order })
	data := n[0].Disk.Bytes(lastLog(t, n[0].Disk))
	clear(data[len(data)-150:]) // which a restart would take for a torn write
	_, err := n[0].Backup()
	require.ErrorIs(t, err, wal.ErrDamaged)
}

func TestABackupWaitsForKnownDamageToBeMended(t *testing.T) {
	for _, suffix := range []string{".mark", ".state"} {
		o := upToDateOnDisks(3)
		if suffix == ".state" {
			o.Retain, o.Member.HasState = 64<<10, true
		}
		s, n := found(t, o)
		s.flow(200*ms, n, n...)
		n[0].Crash()
		disk := n[0].Disk
		names, _ := disk.List()
		disk.Bytes(names[slices.IndexFunc(names, func(name string) bool { return strings.HasSuffix(name, suffix) })])[0]++
		disk.Damaged = true
		a := s.Start(0)
		_, err := a.Entity.Backup()
		require.Error(t, err, suffix)
		s.until(30*time.Second, "it can be backed up", func() bool {
			a.Send(1000)
			_, err := a.Backup()
			return err == nil
		})
	}
}

func TestARestoredGroupRefusesAnOldDirectory(t *testing.T) {
	s, n := found(t, upToDateOnDisks(3))
	s.flow(20*ms, n, n...)
	b := s.backup(n[0])
	for _, m := range n {
		m.PowerCut()
	}
	require.NoError(t, s.Restore(b, 0))
	s.resume(s.Start(0))
	s.ends(5*time.Second, s.Start(1), clag.ErrOtherGroup)
}

func TestATrialRestoreLeavesTheRunningGroupAlone(t *testing.T) {
	s, n := found(t, upToDateOnDisks(3))
	s.flow(20*ms, n, n...)
	b := s.backup(n[0])
	n[0].PowerCut()
	s.Wipe(0)
	require.NoError(t, s.Restore(b, 0))
	s.Start(0)
	s.Run(5 * time.Second)
	for _, m := range n[1:] {
		assert.True(t, m.Alive() && m.Entity.HasMajority(), "%v", m)
	}
}

func TestRemovalsThatCrossLeaveAMember(t *testing.T) {
	s, n := found(t, upToDateOnDisks(3))
	s.flow(500*ms, n, n...)
	for _, m := range slices.Backward(n) {
		n[0].Remove(m.Host)
	}
	s.Run(5 * time.Second)
	require.Equal(t, n[:1], s.Live())
	s.flow(20*ms, n[:1], n[0])
}

func TestARestoreThatIsCutOffLeavesNoLog(t *testing.T) {
	o := upToDateOnDisks(1)
	o.Retain, o.Member.HasState = 64<<10, true
	s, n := found(t, o)
	s.flow(100*ms, n, n...)
	b := s.backup(n[0])
	s.loseAll()
	refused := 0
	for fuse := 1; ; fuse++ {
		s.Wipe(0)
		disk := s.disks[0]
		err := s.restore(b, 0, fuse)
		if err == nil {
			break
		}
		require.ErrorIs(t, err, errHalted)
		disk.PowerCut()
		if wal.CheckEmpty(disk) == nil {
			log, err := wal.Open(disk, wal.Options{Cluster: "sim", Self: wire.Member{ID: 1, Name: Host(0).Name()}})
			if errors.Is(err, wal.ErrRefused) {
				refused++
			} else {
				require.NoError(t, err)
				require.Nil(t, log.Segments.Last(), "half a log opens, after call %d", fuse)
			}
			// The next try may be cut off as it clears the directory.
			require.ErrorIs(t, s.restore(b, 0, 1+s.Rand.IntN(12)), errHalted)
			disk.PowerCut()
			require.NoError(t, s.restore(b, 0, 0))
			disk.PowerCut()
		}
		a := s.Start(0)
		s.resume(a)
		a.Crash()
	}
	assert.Greater(t, refused, 20)
}
