//go:build linux

package report

import "strconv"

// Ratio sets one of urgc's medians beside another from the same report.
type Ratio struct {
	Cell    Cell
	Metric  Metric
	Ours    float64
	Against string
	Theirs  float64
}

// Ratios compares urgc with every other system that ran under the same
// conditions, and with what limits it there. A figure that is missing gives none.
func (r *Report) Ratios() (ratios []Ratio) {
	for _, scenario := range Scenarios {
		results := sorted(r.results(scenario))
		for _, ours := range results {
			if ours.System == URGC {
				ratios = append(ratios, r.ratiosOf(ours, results)...)
			}
		}
	}
	return ratios
}

func (r *Report) ratiosOf(ours *Result, beside []*Result) (ratios []Ratio) {
	add := func(metric Metric, against string, theirs float64) {
		if spread, ok := ours.Metrics[metric]; ok && theirs > 0 {
			ratios = append(ratios, Ratio{Cell: ours.Cell, Metric: metric, Ours: spread.Median, Against: against, Theirs: theirs})
		}
	}
	lead := layouts[ours.Scenario].metrics[0]
	for _, other := range beside {
		same := ours.Cell
		if same.System = other.System; same != other.Cell || other == ours {
			continue
		}
		if early, timed := other.Metrics[OthersP50]; other.System == Early && timed {
			ratios = append(ratios, Ratio{other.Cell, OthersP50, early.Median, "ordered messages (urgc sent early)", ours.Metrics[OthersP50].Median})
			continue
		}
		if _, led := other.Metrics[LeaderP50]; !led {
			add(lead, other.System, other.Metrics[lead].Median)
			continue
		}
		add(WorstP50, other.System+" leader", other.Metrics[LeaderP50].Median)
		add(WorstP50, other.System+" follower", other.Metrics[FollowerP50].Median)
		add(OthersP50, other.System+" leader", other.Metrics[LeaderOthersP50].Median)
		add(OthersP50, other.System+" follower", other.Metrics[FollowerOthersP50].Median)
	}
	usual, _ := r.Median(Cell{Scenario: Throughput, System: URGC, Members: ours.Members, Size: ours.Size, Offloads: ours.Offloads}, Rate)
	switch ours.Scenario {
	case Shaped:
		add(Bandwidth, "the links' limit", ours.LinkLimit())
	case Loss:
		add(Rate, "urgc without loss", usual)
	case Buffers:
		add(Rate, "urgc with this machine's buffers", usual)
	case Durable:
		add(Bandwidth, "the bare disk", ours.Metrics[DiskLimit].Median)
	case DurableIdle:
		add(WorstP50, "one sync", ours.Metrics[SyncTime].Median)
	default:
	}
	return ratios
}

func ratioRows(ratios []Ratio) [][]string {
	rows := [][]string{{"scenario", "members", "offloads", "load", "figure", "urgc", "against", "its figure", "ratio"}}
	for _, r := range ratios {
		rows = append(rows, []string{
			string(r.Cell.Scenario), strconv.Itoa(r.Cell.Members), OnOff(r.Cell.Offloads), r.Cell.load(),
			headings[r.Metric], number(r.Ours), r.Against, number(r.Theirs), number(r.Ours / r.Theirs),
		})
	}
	return rows
}
