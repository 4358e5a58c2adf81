import { performance } from 'node:perf_hooks'
import { setTimeout as sleep } from 'node:timers/promises'
import type { RunSteps } from '../reporter.js'

export interface Scheduler {
  readonly runSteps: RunSteps
  /** Says that a request has given a sample. */
  readonly countSample: () => void
}

const YIELD_MS = 1
/**
 * A long yield stands in for some of those that soon follow it. Otherwise each would add a slow turn to a sample's age.
 * They are counted, not timed, so that a slow machine catches up as well as a fast one.
 */
const CATCH_UP = { msPerYield: 50, mostYields: 20 }

/**
 * The one place where delivery yields, so that requests and the receiver can run: between two steps of a job, and
 * never before the first or after the last.
 *
 * A yield cannot wait on the event loop alone: with over 1,024 busy sockets, Node serves tens of thousands of requests
 * before it runs a timer or an immediate. So it also ends once half as many samples have come in as the last step
 * handled, and delivery always outruns the traffic.
 */
export function createScheduler (): Scheduler {
  /** The yield in progress, which all jobs share. */
  let current: { ended: Promise<void>, end: () => void, samplesLeft: number } | undefined
  let catchUp = { yields: 0, until: 0 }

  function begin (): NonNullable<typeof current> {
    const began = performance.now()
    let resume: () => void
    const own = {
      ended: new Promise<void>((resolve) => { resume = resolve }),
      samplesLeft: Infinity,
      end () {
        if (current !== own) return
        const now = performance.now()
        const tookMs = now - began
        catchUp = { yields: Math.min(tookMs / CATCH_UP.msPerYield, CATCH_UP.mostYields), until: now + tookMs }
        current = undefined
        resume()
      }
    }
    sleep(YIELD_MS, undefined, { ref: false }).then(own.end)
    return own
  }

  function yieldAfter (samples: number): Promise<void> | undefined {
    if (--catchUp.yields >= 0 && performance.now() < catchUp.until) return
    current ??= begin()
    current.samplesLeft = Math.min(current.samplesLeft, samples / 2)
    return current.ended
  }

  return {
    async runSteps (steps, run) {
      let handled = 0
      for (const step of steps) {
        if (handled > 0) await yieldAfter(handled)
        handled = await run(step)
      }
    },
    countSample () {
      if (current !== undefined && --current.samplesLeft <= 0) current.end()
    }
  }
}
