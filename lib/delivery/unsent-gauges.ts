import type { Gauges, Load } from '../reporter.js'

/** The newer reading, with the older one's requests still counted and its longest wait not hidden. */
function mergeLoad (older: Load, newer: Load): Load {
  const merged = { ...newer, requests: older.requests + newer.requests }
  if (newer.longestWaitMs === undefined) return merged
  return { ...merged, longestWaitMs: Math.max(newer.longestWaitMs, older.longestWaitMs ?? 0) }
}

/** The readings that one reporter has yet to be given. However far behind it is, they merge into one. */
export class UnsentGauges {
  #gauges: Gauges | undefined

  add (newer: Gauges): void {
    const older = this.#gauges
    this.#gauges = { ...older, ...newer }
    if (older?.load && newer.load) this.#gauges = { ...this.#gauges, load: mergeLoad(older.load, newer.load) }
  }

  /** Removes them. Their parts are shared with the other outlets. */
  take (): Gauges | undefined {
    const gauges = this.#gauges
    this.#gauges = undefined
    return gauges
  }
}
