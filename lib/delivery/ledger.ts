import type { DropReason } from '../reporter.js'

/** In samples. Once idle, `sent + failed` equals `drained`. */
export interface ReporterCounts {
  sent: number
  failed: number
}

/** One reporter's accounts. A reporter that counts wrongly cannot make them add up to more than it was given. */
export class Ledger {
  readonly counts: ReporterCounts = { sent: 0, failed: 0 }
  /** Losses that the reporter has yet to be told of. */
  readonly untold = new Map<DropReason, number>()
  /** Samples handed to the reporter and not yet counted either way. */
  open = 0

  /** Counts open samples, and says how many there were to count. */
  settle (outcome: keyof ReporterCounts, samples: number): number {
    const count = typeof samples === 'number' && samples > 0 ? Math.min(Math.floor(samples), this.open) : 0
    this.open -= count
    if (outcome === 'sent') this.counts.sent += count
    else this.fail(count)
    return count
  }

  /** Counts samples that are not open, such as those the reporter never saw. */
  fail (count: number): void {
    this.counts.failed += count
    this.addUntold('send_failed', count)
  }

  addUntold (reason: DropReason, count: number): void {
    const total = (this.untold.get(reason) ?? 0) + count
    if (total > 0) this.untold.set(reason, total)
    else this.untold.delete(reason)
  }
}
