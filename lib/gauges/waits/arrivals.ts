/** By `at`, `count` connections had arrived. */
export interface Tally {
  readonly at: number
  count: number
}

/**
 * The count of a listener's connections over time. They are accepted in the order they came, so the time at which
 * the count reached n dates the nth.
 */
export class Arrivals {
  /** In order of time and of count; never empty. */
  readonly #tallies: Tally[]

  constructor (startedAt: number) {
    this.#tallies = [{ at: startedAt, count: 0 }]
  }

  get latest (): Readonly<Tally> {
    return this.#tallies.at(-1)!
  }

  note (at: number, count: number): void {
    const tallies = this.#tallies
    if (at <= this.latest.at) return
    // Connections can leave without reaching us, as when the process is out of descriptors. They wait no longer.
    if (count < this.latest.count) for (const tally of tallies) tally.count = Math.min(tally.count, count)
    // Of a run of equal counts only the ends matter, which bounds the list by the length of the queue.
    if (tallies.at(-2)?.count === count) tallies.pop()
    tallies.push({ at, count })
  }

  /** When the nth came, taking arrivals to be evenly spread between two tallies. Undefined if it is not counted yet. */
  dateOf (n: number): number | undefined {
    const index = this.#tallies.findIndex(({ count }) => count >= n)
    if (index < 1) return undefined
    const before = this.#tallies[index - 1]!
    const after = this.#tallies[index]!
    const share = (n - before.count - 0.5) / (after.count - before.count)
    return before.at + share * (after.at - before.at)
  }

  /** Keeps only what dates connections after the nth. */
  forget (n: number): void {
    const tallies = this.#tallies
    while (tallies.length > 1 && tallies[1]!.count <= n) tallies.shift()
  }
}
