import type { Gauges, Load } from '../reporter.js'

/** The newer reading, with the older one's requests still counted and its longest wait not hidden. */
function mergeLoad (older: Load, newer: Load): Load {
  const merged = { ...newer, requests: older.requests + newer.requests }
  if (newer.longestWaitMs === undefined) return merged
  return { ...merged, longestWaitMs: Math.max(newer.longestWaitMs, older.longestWaitMs ?? 0) }
}

/** Makes one reading of two, so that a reporter that is behind has only one waiting. Changes neither. */
export function mergeGauges (older: Gauges | undefined, newer: Gauges): Gauges {
  const merged = { ...older, ...newer }
  return older?.load && newer.load ? { ...merged, load: mergeLoad(older.load, newer.load) } : merged
}
