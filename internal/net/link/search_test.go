package link

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/urgc/urgc/internal/wire"
)

// course is one path with a search on it. Its far end answers each probe, and tells of nothing else.
type course struct {
	search
	now     wire.Time
	carries int
	delay   time.Duration // there and back
	largeBy time.Duration // is added for all but the tiny probe
	loss    float64       // each way
	busy    bool

	chance   *rand.Rand
	round    round
	answers  []lateAnswer
	probes   int
	smallest int // of the sizes in use so far
}

type lateAnswer struct {
	at    wire.Time
	round round
	size  int
}

func newCourse(ceiling, carries int) *course {
	return &course{search: newSearch(ceiling), carries: carries, smallest: ceiling, chance: rand.New(rand.NewPCG(1, 2))}
}

func (c *course) run(d time.Duration) {
	for end := c.now + d; c.now < end; c.now += time.Millisecond {
		c.answers = slices.DeleteFunc(c.answers, func(a lateAnswer) bool {
			if a.at <= c.now {
				c.answer(c.now, a.round, a.size, 0)
			}
			return a.at <= c.now
		})
		c.wanted = c.wanted || c.busy || c.curious(c.now)
		c.round++
		for _, size := range c.step(c.now, c.round) {
			if c.probes++; size <= c.carries && c.chance.Float64() >= c.loss && c.chance.Float64() >= c.loss {
				c.answers = append(c.answers, lateAnswer{c.now + c.delay + c.largeBy*time.Duration(min(size, 1)), c.round, size})
			}
		}
		c.smallest = min(c.smallest, c.size)
	}
}

func TestEverySizeIsFoundExactly(t *testing.T) {
	for carries := MinDatagram; carries <= MaxDatagram; carries++ {
		c := newCourse(MaxDatagram, carries)
		c.run(150 * time.Millisecond)
		require.Equal(t, carries, c.size)
		require.False(t, c.running || c.blocked, carries)
		require.Less(t, c.probes, 70, carries)
	}
}

func TestAWidePathCostsTwoProbes(t *testing.T) {
	c := newCourse(1472, 1472)
	c.run(time.Minute)
	assert.Equal(t, 2, c.probes)
	c.busy = true
	c.run(time.Second)
	assert.Equal(t, 2+2*int(time.Second/checkEvery), c.probes)
}

func TestASizeFollowsItsPathOverAnyDelay(t *testing.T) {
	for _, delay := range []time.Duration{0, 40 * time.Millisecond, 600 * time.Millisecond} {
		c := newCourse(8972, 8972)
		c.delay, c.busy = delay, true
		for _, c.carries = range []int{8972, 1472, 1252, MinDatagram, 4000, 8972} {
			c.smallest = c.size
			least := min(c.size, c.carries)
			c.run(maxRest + 20*delay)
			assert.Equal(t, c.carries, c.size, delay)
			assert.Equal(t, least, c.smallest, delay)
		}
	}
}

func TestLossHidesNoBlackHoleAndMakesNone(t *testing.T) {
	c := newCourse(8972, 8972)
	c.loss, c.busy = 0.2, true
	c.run(10 * time.Minute)
	assert.Greater(t, c.smallest, 8000)
	c.carries = 1472
	c.run(2 * time.Second)
	assert.LessOrEqual(t, c.size, 1472)
	c.run(5 * time.Second)
	assert.Equal(t, 1472, c.size)
}

func TestSilenceSaysNothingOfSizes(t *testing.T) {
	c := newCourse(8972, -1)
	c.busy = true
	c.run(time.Minute)
	assert.Equal(t, 8972, c.smallest)
	assert.LessOrEqual(t, c.probes, 2*int(time.Minute/checkEvery))
}

func TestLargeDatagramsThatAreOnlyLateLowerTheSizeForAMoment(t *testing.T) {
	c := newCourse(1472, 1472)
	c.largeBy, c.busy = 200*time.Millisecond, true
	c.run(5 * time.Second)
	c.smallest = c.size
	c.run(time.Minute)
	assert.Equal(t, 1472, c.smallest)
}

func TestAHigherCeilingIsTakenOnlyOnProof(t *testing.T) {
	c := newCourse(1472, 4000)
	c.run(time.Second)
	c.limit(8972)
	assert.Equal(t, 1472, c.size)
	c.run(time.Second)
	assert.Equal(t, 4000, c.size)
	c.limit(1252)
	assert.Equal(t, 1252, c.size)
}

// FuzzSearch gives a search any answers at any times.
func FuzzSearch(f *testing.F) {
	chance := rand.New(rand.NewPCG(3, 4))
	for range 200 {
		script := make([]byte, 600)
		for i := range script {
			script[i] = byte(chance.Uint32())
		}
		f.Add(script)
	}
	f.Fuzz(func(t *testing.T, script []byte) {
		s, now, r := newSearch(MaxDatagram), wire.Time(0), round(0)
		for ; len(script) >= 2; script = script[2:] {
			switch n := int(script[1]); script[0] % 16 {
			case 0:
				s.limit(min(MinDatagram+40*n, MaxDatagram))
			case 1:
				s.answer(now, r-round(n%3), 40*n, 0)
			case 2, 3, 4, 5, 6, 7, 8:
				s.answer(now, r, tiny, 40*n)
			default:
				now, s.wanted = now+time.Duration(n)*time.Millisecond, true
				if sizes := s.step(now, r+1); sizes != nil {
					r++
					require.True(t, slices.IsSorted(sizes) && sizes[0] == tiny && sizes[1] >= MinDatagram && slices.Max(sizes) <= s.ceiling, sizes)
				}
			}
			require.True(t, MinDatagram <= s.size && s.size <= s.ceiling, "%+v", s)
		}
	})
}
