// Package paged holds a window of numbered slots that slides and grows.
//
// A slice that doubles would copy megabytes in one step, and the whole group would wait
// for that. A window grows by one small page at a time.
package paged

const pageSize = 256

// Window has a slot for each number in a range. Its zero value has none.
type Window[N ~uint64, T any] struct {
	pages      []*[pageSize]T // a ring, a power of two long
	first, end N              // the pages in use
	idle       []*[pageSize]T
}

func (w *Window[N, T]) page(p N) **[pageSize]T { return &w.pages[int(p)&(len(w.pages)-1)] }

// At returns a slot that is covered.
func (w *Window[N, T]) At(n N) *T { return &(*w.page(n / pageSize))[n%pageSize] }

// Cover makes slots up to high. Those before low, which never falls, are given up: they
// come back as new ones, with what they hold.
func (w *Window[N, T]) Cover(low, high N) {
	if high/pageSize >= w.end {
		w.extend(low/pageSize, high/pageSize+1)
	}
}

func (w *Window[N, T]) extend(first, end N) {
	for ; w.first < min(first, w.end); w.first++ {
		w.idle = append(w.idle, *w.page(w.first))
	}
	w.first, w.end = first, max(w.end, first)
	for int(end-first) > len(w.pages) {
		old := *w
		w.pages = make([]*[pageSize]T, max(1, 2*len(w.pages)))
		for p := w.first; p < w.end; p++ {
			*w.page(p) = *old.page(p)
		}
	}
	for ; w.end < end; w.end++ {
		if last := len(w.idle) - 1; last >= 0 {
			*w.page(w.end), w.idle = w.idle[last], w.idle[:last]
		} else {
			*w.page(w.end) = new([pageSize]T)
		}
	}
}
