import { setImmediate as nextTurn } from 'node:timers/promises'
import { Ledger, type ReporterCounts } from './ledger.js'
import type { Settings } from '../options.js'
import type { Batch, DropReason, Gauges, Reporter } from '../reporter.js'
import type { Warn } from '../warnings.js'

/** Stands between the worker and one reporter, so that nothing the reporter does reaches the app or the others. */
export interface Outlet {
  readonly name: string
  readonly counts: Readonly<ReporterCounts>
  /** Resolves once the batch is dealt with, or at once if the reporter is stalled. No promise here rejects. */
  readonly report: (batch: Batch) => Promise<void>
  readonly gauges: (gauges: Gauges) => void
  readonly dropped: (reason: DropReason, count: number) => void
  /** Resolves once all given so far is dealt with and flushed, or at once if the reporter is stalled. */
  readonly flush: () => Promise<void>
  readonly close: () => Promise<void>
  /** Stops for good, counting whatever is undelivered as failed. */
  readonly abort: () => void
}

type Failure = { cause: unknown } | undefined

const STALL_SECONDS = 5

export function createOutlet (reporter: Reporter, { queueCapacity, byRoute }: Settings, warn: Warn): Outlet {
  const { name } = reporter
  const ledger = new Ledger()
  const aborter = new AbortController()
  const backlog: Array<{ batch: Batch, done: () => void }> = []
  const flushWaiters: Array<() => void> = []
  let backlogSamples = 0
  let unsentGauges: Gauges | undefined
  let hasWork = false
  let running = false
  /** The last call timed out. Nobody waits for this reporter again until a call settles. */
  let stalled = false
  let cancelCall: (() => void) | undefined
  let closing: Promise<void> | undefined

  function warnOfLoss (count: number, err: unknown): void {
    if (count > 0) warn(`send_failed:${name}`, `reporter ${name} could not deliver samples. Check its destination`, { err }, count)
  }

  function warnOf (message: string, err?: unknown): void {
    warn(`reporter:${name}`, message, err === undefined ? undefined : { err })
  }

  /** Runs one of the reporter's methods, for no longer than STALL_SECONDS. */
  async function call (method: () => unknown): Promise<Failure> {
    let timer: NodeJS.Timeout | undefined
    try {
      await new Promise((resolve, reject) => {
        cancelCall = () => reject(new Error('the app closed first'))
        // Counted in ticks, so that one long block of the app uses up only one and is not blamed on the reporter.
        let ticks = 0
        timer = setInterval(() => {
          if (++ticks < STALL_SECONDS) return
          stalled = true
          reject(new Error(`no answer in ${STALL_SECONDS} s`))
        }, 1000).unref()
        new Promise((resolve) => resolve(method())).finally(() => { stalled = false }).then(resolve, reject)
      })
    } catch (cause) {
      return { cause }
    } finally {
      clearInterval(timer)
    }
  }

  async function callOrWarn (what: string, method: () => unknown): Promise<boolean> {
    const failure = await call(method)
    if (failure && !aborter.signal.aborted) {
      // One outage fails every method, and should log one line.
      warn(`send_failed:${name}`, `reporter ${name} failed in ${what}(). Check its destination`, { err: failure.cause }, 0)
    }
    return !failure
  }

  function shed (keep: number, cause: unknown): void {
    while (backlogSamples > keep) {
      const { batch, done } = backlog.shift()!
      backlogSamples -= batch.valuesMs.length
      ledger.fail(batch.valuesMs.length)
      warnOfLoss(batch.valuesMs.length, cause)
      done()
    }
  }

  async function reportOldest (): Promise<void> {
    const { batch: { valuesMs, routes }, done } = backlog.shift()!
    const count = valuesMs.length
    backlogSamples -= count
    ledger.open += count
    const failure = await call(() => reporter.report({ valuesMs: valuesMs.slice(), routes: routes?.slice() }))
    if (failure) {
      warnOfLoss(ledger.settle('failed', count), failure.cause)
      // What waited out a stall is too old to pass for the present.
      if (stalled) shed(0, failure.cause)
    } else if (reporter.buffers !== true) {
      ledger.settle('sent', count)
    }
    done()
  }

  /** Each round takes only what was waiting when it began, so steady traffic cannot starve a flush. */
  async function run (): Promise<void> {
    running = true
    while (hasWork) {
      if (closing) break
      hasWork = false
      const flushed = flushWaiters.splice(0)
      for (let left = backlog.length; left > 0 && backlog.length > 0; left--) {
        await reportOldest()
        if (backlog.length > 0) await nextTurn()
      }
      const gauges = unsentGauges
      unsentGauges = undefined
      if (gauges && reporter.gauges && !closing) await callOrWarn('gauges', () => reporter.gauges?.(structuredClone(gauges)))
      for (const [reason, count] of [...ledger.untold]) {
        if (closing || stalled || !await callOrWarn('dropped', () => reporter.dropped?.(reason, count))) break
        ledger.addUntold(reason, -count)
      }
      if (flushed.length > 0 && !closing && !stalled) await callOrWarn('flush', () => reporter.flush?.())
      if (stalled || closing) flushed.push(...flushWaiters.splice(0))
      for (const resolve of flushed) resolve()
    }
    running = false
  }

  function wake (): void {
    hasWork = true
    if (!running) run()
  }

  function flush (): Promise<void> {
    return new Promise((resolve) => {
      if (closing || (stalled && running)) return resolve()
      flushWaiters.push(resolve)
      wake()
    })
  }

  function closeReporter (): Promise<void> {
    return (closing ??= callOrWarn('close', () => reporter.close?.()).then(() => {}))
  }

  // Work that arrives before start() has settled waits for it.
  running = true
  callOrWarn('start', () => reporter.start?.({
    byRoute,
    signal: aborter.signal,
    sent: (samples) => { ledger.settle('sent', samples) },
    failed: (samples, cause) => {
      const count = ledger.settle('failed', samples)
      if (cause !== undefined) warnOfLoss(count, cause)
    },
    warn: warnOf
  })).then(run)

  return {
    name,
    counts: ledger.counts,
    report: (batch) => new Promise((resolve) => {
      backlog.push({ batch, done: resolve })
      backlogSamples += batch.valuesMs.length
      shed(queueCapacity, 'it is slower than the traffic')
      if (stalled) resolve()
      wake()
    }),
    gauges (gauges) {
      // A reporter that is behind gets only the newest reading, with every request still counted.
      const missed = unsentGauges?.load?.requests ?? 0
      unsentGauges = { ...unsentGauges, ...gauges, ...(gauges.load && { load: { ...gauges.load, requests: gauges.load.requests + missed } }) }
      wake()
    },
    dropped (reason, count) {
      ledger.addUntold(reason, count)
      wake()
    },
    flush,
    close: () => flush().then(closeReporter),
    abort () {
      aborter.abort()
      cancelCall?.()
      shed(0, 'the app closed first')
      warnOfLoss(ledger.settle('failed', ledger.open), 'the app closed first')
      closeReporter()
    }
  }
}
