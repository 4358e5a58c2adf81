import type { Warn } from '../warnings.js'
import type { Outlet } from './outlet.js'
import type { SampleQueue } from './queue.js'

/** Running totals of the stamps that the hook refused. */
export type Rejections = Readonly<Record<'invalid' | 'future' | 'stale', number>>

const REASONS = ['overflow', 'invalid', 'future', 'stale'] as const
const ADVICE = 'the queue was full, so its oldest samples were dropped. Raise queueCapacity, or check the reporters'

/** Gives a function that tells every outlet what has been lost, ahead of the outlets, since it was last called. */
export function createLossTeller (
  queue: SampleQueue, rejections: Rejections, outlets: readonly Outlet[], warn: Warn
): () => void {
  const told = { overflow: 0, invalid: 0, future: 0, stale: 0 }

  return function tellLosses () {
    for (const reason of REASONS) {
      const total = reason === 'overflow' ? queue.overflowed : rejections[reason]
      const count = total - told[reason]
      if (count === 0) continue
      told[reason] = total
      for (const outlet of outlets) outlet.dropped(reason, count)
      if (reason === 'overflow') warn(reason, ADVICE, undefined, count)
    }
  }
}
