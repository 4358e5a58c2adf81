import type { Batch } from '../reporter.js'

/** The samples that one reporter has yet to be given, oldest first. The slices are shared, so it hands out copies. */
export class Backlog {
  /** Counts since the start. Those removed were either taken or shed. */
  added = 0
  removed = 0
  readonly #slices: Batch[] = []
  /** How much of the oldest slice is gone. */
  #offset = 0

  add (slice: Batch): void {
    this.#slices.push(slice)
    this.added += slice.valuesMs.length
  }

  /** Removes up to `most` samples. There must be at least one. */
  take (most: number): Batch {
    const { valuesMs, routes } = this.#slices[0]!
    const from = this.#offset
    const to = from + this.#remove(most)
    return { valuesMs: valuesMs.slice(from, to), routes: routes?.slice(from, to) }
  }

  /** Discards all but the newest `keep` samples, and says how many went. */
  shed (keep: number): number {
    const excess = Math.max(0, this.added - this.removed - keep)
    for (let left = excess; left > 0;) left -= this.#remove(left)
    return excess
  }

  /** Stops at the end of the oldest slice. */
  #remove (most: number): number {
    const { length } = this.#slices[0]!.valuesMs
    const count = Math.min(most, length - this.#offset)
    this.removed += count
    this.#offset += count
    if (this.#offset === length) {
      this.#slices.shift()
      this.#offset = 0
    }
    return count
  }
}
