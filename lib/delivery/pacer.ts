import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import type { Pause } from '../reporter.js'

/** The most that delivery handles before it pauses, unless `batchSize` asks for more. */
export const SLICE_SAMPLES = 1024

export interface Pacer {
  readonly pause: Pause
  readonly countSample: () => void
}

const PAUSE_MS = 1
/**
 * A long pause stands in for some of those that soon follow it. Otherwise each would add a slow turn to a sample's age.
 * They are counted, not timed, so that a slow machine catches up as well as a fast one.
 */
const CATCH_UP = { msPerPause: 50, mostPauses: 20 }

/**
 * A pause cannot wait on the event loop alone: with over 1,024 busy sockets, Node serves tens of thousands of requests
 * before it runs a timer or an immediate. So a pause also ends once half as many samples have come in as it is
 * holding up, and delivery always outruns the traffic.
 */
export function createPacer (): Pacer {
  let current: { ended: Promise<void>, end: () => void } | undefined
  let samplesLeft = Infinity
  let catchUp = { pauses: 0, until: 0 }

  function begin (): NonNullable<typeof current> {
    const began = performance.now()
    let resume: () => void
    const pause = {
      ended: new Promise<void>((resolve) => { resume = resolve }),
      end () {
        if (current !== pause) return
        const now = performance.now()
        const tookMs = now - began
        catchUp = { pauses: Math.min(tookMs / CATCH_UP.msPerPause, CATCH_UP.mostPauses), until: now + tookMs }
        current = undefined
        samplesLeft = Infinity
        resume()
      }
    }
    sleep(PAUSE_MS, undefined, { ref: false }).then(pause.end)
    return pause
  }

  return {
    async pause (samples) {
      if (--catchUp.pauses >= 0 && performance.now() < catchUp.until) return
      samplesLeft = Math.min(samplesLeft, samples / 2)
      current ??= begin()
      await current.ended
    },
    countSample () {
      if (current !== undefined && --samplesLeft <= 0) current.end()
    }
  }
}
