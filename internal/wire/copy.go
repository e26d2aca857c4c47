package wire

// KindCopy carries stretches of the log between members' disks.
const KindCopy Kind = 15
