package clock

import (
	"math/rand/v2"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

const (
	second wire.Micros = 1e6
	year               = 365 * 86400 * second
)

var abc = []string{"a", "b", "c"}

// hosts is three reporters on one log, which takes no time.
type hosts struct {
	clock     Clock
	reporters [3]Reporter
	down      [3]bool
	wall      [3]wire.Micros // at elapsed 0
	elapsed   time.Duration
	order     wire.Order
	expired   map[string]time.Duration
}

func (h *hosts) pass(t *testing.T, d time.Duration) {
	for end := h.elapsed + d; h.elapsed < end; h.elapsed += 5 * time.Millisecond {
		for i, name := range abc {
			if h.down[i] {
				continue
			}
			reading, wait := h.reporters[i].Next(&h.clock, h.elapsed, h.wall[i]+wire.Micros(h.elapsed.Microseconds()), h.order)
			if wait > 0 {
				continue
			}
			before := h.clock.Now()
			reading.View, reading.Members = 1, abc
			h.order++
			h.clock.Read(name, &reading, func(timer string) {
				require.NotContains(t, h.expired, timer)
				h.expired[timer] = h.elapsed
			})
			require.GreaterOrEqual(t, h.clock.Now(), before)
		}
	}
}

// timerTakes measures a timer of 3 s.
func (h *hosts) timerTakes(t *testing.T) time.Duration {
	h.order++
	start := h.elapsed
	h.expired = map[string]time.Duration{}
	require.True(t, h.clock.Timers.Set("t", 3*second, h.elapsed))
	h.pass(t, 5*time.Second)
	require.Contains(t, h.expired, "t")
	return h.expired["t"] - start
}

func TestTimersAreOnTimeWhateverOneClockSays(t *testing.T) {
	for _, wrong := range []wire.Micros{0, 49 * year, 50 * year, 51 * year} {
		for down := range 4 {
			h := &hosts{wall: [3]wire.Micros{wrong, 50 * year, 50 * year}, order: 1}
			h.pass(t, 2500*time.Millisecond)
			if down < 3 {
				h.down[down] = true
			}
			h.pass(t, 1300*time.Millisecond)
			took := h.timerTakes(t)
			assert.True(t, 3*time.Second <= took && took < 3050*time.Millisecond, "%v with %d wrong and %d down", took, wrong, down)
			assert.InDelta(t, float64(50*year)+float64(h.elapsed.Microseconds()), float64(h.clock.Now()), 1.1e6)
		}
	}
}

func TestTimePassesAfterAllClocksAreSetBack(t *testing.T) {
	h := &hosts{wall: [3]wire.Micros{51 * year, 51 * year, 51 * year}, order: 1}
	h.pass(t, time.Second)
	h.wall = [3]wire.Micros{50 * year, 50 * year, 50 * year}
	assert.InDelta(t, 3, h.timerTakes(t).Seconds(), 0.05)
	assert.InDelta(t, float64(51*year+6*second), float64(h.clock.Now()), 1.1e6)
}

func TestATimerIgnoresAStepOfAllClocks(t *testing.T) {
	h := &hosts{wall: [3]wire.Micros{50 * year, 50 * year, 50 * year}, order: 1, expired: map[string]time.Duration{}}
	h.clock.Timers.Set("t", 3*second, 0)
	h.pass(t, time.Second)
	h.wall = [3]wire.Micros{51 * year, 51 * year, 51 * year}
	h.pass(t, 3*time.Second)
	assert.InDelta(t, 3, h.expired["t"].Seconds(), 0.05)
}

// Replicas that were cut off come back one by one, to a timer that nobody measures.
func TestARestoredTimerIsLateAndNeverEarly(t *testing.T) {
	for _, away := range []time.Duration{0, time.Second, time.Hour} {
		h := &hosts{order: 1, expired: map[string]time.Duration{}}
		h.pass(t, 2900*time.Millisecond)
		h.elapsed += away
		start := h.elapsed
		h.clock.Timers.Set("t", 100*second, start)
		require.NoError(t, h.clock.Decode(h.clock.Append(nil)))
		h.reporters[0] = Reporter{}
		for _, h.down = range [][3]bool{{false, true, true}, {false, false, true}, {}} {
			h.pass(t, 100*time.Millisecond)
		}
		h.pass(t, 2*time.Minute)
		assert.InDelta(t, 101.5, (h.expired["t"] - start).Seconds(), 1.5, "away for %v", away)
	}
}

func TestATimerSetJustAfterAnOutageTakesItsWholeTime(t *testing.T) {
	h := &hosts{wall: [3]wire.Micros{50 * year, 50 * year, 51 * year}, order: 1}
	h.pass(t, time.Second)
	h.elapsed, h.reporters = h.elapsed+time.Hour, [3]Reporter{}
	assert.InDelta(t, 3.025, h.timerTakes(t).Seconds(), 0.026)
}

func TestAnIdleReplicaReportsOnceASecond(t *testing.T) {
	h := &hosts{wall: [3]wire.Micros{year, year, 2 * year}, order: 1}
	h.clock.Timers.Set("far", year/2, 1)
	h.pass(t, time.Minute)
	assert.Equal(t, wire.Order(1+3*60), h.order)
}

func TestAFullTableRefusesOnlyNewTimers(t *testing.T) {
	var c Clock
	for i := range MaxTimers {
		c.Timers.Set(strconv.Itoa(i), 1, 1)
	}
	assert.False(t, c.Timers.Set("new", 1, 1))
	assert.True(t, c.Timers.Set("0", 2, 1))
	assert.NoError(t, new(Clock).Decode(c.Append(nil)))
}

func TestARestoredClockGoesOnAlike(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	var kept, restored Clock
	expired := 0
	for order := wire.Order(1); order < 5000; order++ {
		require.NoError(t, restored.Decode(restored.Append(nil)))
		op, name, span := random.IntN(10), strconv.Itoa(random.IntN(30)), wire.Micros(random.IntN(4)*20)
		var fired [2][]string
		for i, c := range []*Clock{&kept, &restored} {
			switch op {
			case 0:
				c.Timers.Cancel(name)
			case 1:
				c.View(wire.ViewNumber(order), abc[order%2:])
			case 2, 3, 4:
				c.Timers.Set(name, span*1e4, 0)
			default:
				reading := wire.Reading{Time: wire.Micros(order) + span, Steady: wire.Micros(order) * 3e4, Over: []wire.TimerID{c.Timers.last - 3}, View: 1, Members: abc}
				c.Read(abc[order%3], &reading, func(timer string) { fired[i] = append(fired[i], timer) })
			}
		}
		require.Equal(t, fired[0], fired[1])
		require.Equal(t, kept.Append(nil), restored.Append(nil))
		expired += len(fired[0])
	}
	assert.Greater(t, expired, 100)
}

func FuzzDecode(f *testing.F) {
	var c Clock
	c.Timers.Set("t", 1, 1)
	c.Read("a", &wire.Reading{Time: 1, View: 1, Members: abc}, nil)
	f.Add(c.Append(nil), (&wire.Reading{Time: 5, Seen: 2, View: 2, Members: abc}).Append(nil)[2:])
	f.Fuzz(func(t *testing.T, stored, body []byte) {
		var c Clock
		var reading wire.Reading
		if c.Decode(stored) == nil && reading.Decode(body) == nil {
			c.Read("a", &reading, func(string) {})
			require.NoError(t, new(Clock).Decode(c.Append(nil)))
		}
	})
}

// Snapshots outlive a release, so these bytes must never change.
func TestStoredBytes(t *testing.T) {
	var c Clock
	c.Read("a", &wire.Reading{Time: 9, Steady: 5, Seen: 3, View: 2, Members: abc[:1]}, nil)
	c.Timers.Set("t", 1, 0)
	assert.Equal(t, "\x09\x02\x01\x01a\x09\x03\x05\x01\x01\x01t\x01\x86\x89\x7a", string(c.Append(nil)))
}
