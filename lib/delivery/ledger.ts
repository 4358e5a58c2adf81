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
  readonly #onLoss: (count: number, cause: unknown) => void

  constructor (onLoss: (count: number, cause: unknown) => void) {
    this.#onLoss = onLoss
  }

  /** Counts open samples as delivered. */
  sent (samples: number): void {
    this.counts.sent += this.#close(samples)
  }

  /** Counts open samples as lost. */
  failed (samples: number, cause?: unknown): void {
    this.lose(this.#close(samples), cause)
  }

  /** Counts samples that are not open, such as those the reporter never saw. A loss with no cause is not logged. */
  lose (count: number, cause: unknown): void {
    if (count === 0) return
    this.counts.failed += count
    this.addUntold('send_failed', count)
    if (cause !== undefined) this.#onLoss(count, cause)
  }

  addUntold (reason: DropReason, count: number): void {
    const total = (this.untold.get(reason) ?? 0) + count
    if (total > 0) this.untold.set(reason, total)
    else this.untold.delete(reason)
  }

  #close (samples: number): number {
    const isCount = typeof samples === 'number' && samples > 0
    const count = isCount ? Math.min(Math.floor(samples), this.open) : 0
    this.open -= count
    return count
  }
}
