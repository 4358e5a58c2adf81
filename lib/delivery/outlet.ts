import PQueue from 'p-queue'
import type { Batch, DropReason, Gauges, InternalContext, Pause, Reporter } from '../reporter.js'
import type { Warn } from '../warnings.js'
import { Backlog } from './backlog.js'
import { Guard, type Failure } from './guard.js'
import { coalesce } from './lane.js'
import { Ledger, type ReporterCounts } from './ledger.js'
import { SLICE_SAMPLES } from './pacer.js'
import { UnsentGauges } from './unsent-gauges.js'

export interface OutletSettings {
  readonly batchSize: number
  readonly queueCapacity: number
  readonly byRoute: boolean
}

const CLOSED_FIRST = 'the app closed first'

/**
 * Stands between the worker and one reporter, so that nothing the reporter does reaches the app or the others.
 * Whatever comes in is stored, and a round in the outlet's lane hands it on. No promise here rejects.
 */
export class Outlet {
  readonly name: string
  readonly #reporter: Reporter
  readonly #settings: OutletSettings
  readonly #pause: Pause
  readonly #warn: Warn

  readonly #backlog = new Backlog()
  readonly #unsentGauges = new UnsentGauges()
  readonly #ledger: Ledger
  readonly #guard = new Guard()
  readonly #aborter = new AbortController()
  readonly #lane = new PQueue({ concurrency: 1 })
  readonly #scheduleRound = coalesce(this.#lane, () => this.#round())
  /** `closed` from when the reporter's own close() is called. Nothing is called after that. */
  #state: 'open' | 'closed' = 'open'

  constructor (reporter: Reporter, settings: OutletSettings, pause: Pause, warn: Warn) {
    const { name } = reporter
    this.name = name
    this.#reporter = reporter
    this.#settings = settings
    this.#pause = pause
    this.#warn = warn
    this.#ledger = new Ledger((count, err) => {
      warn(`send_failed:${name}`, `reporter ${name} could not deliver samples. Check its destination`, { err }, count)
    })
    this.#lane.add(() => this.#start())
  }

  get counts (): Readonly<ReporterCounts> {
    return this.#ledger.counts
  }

  /** Resolves once the slice is dealt with, or at once if the reporter is stalled. */
  async report (slice: Batch): Promise<void> {
    this.#backlog.add(slice)
    this.#shed(this.#settings.queueCapacity, 'it is slower than the traffic')
    const round = this.#scheduleRound()
    if (this.#guard.state === 'responsive') await round
  }

  gauges (gauges: Gauges): void {
    this.#unsentGauges.add(gauges)
    this.#scheduleRound()
  }

  dropped (reason: DropReason, count: number): void {
    this.#ledger.addUntold(reason, count)
    this.#scheduleRound()
  }

  /** Resolves once all given so far is dealt with and flushed, or at once if the reporter is stalled. */
  async flush (): Promise<void> {
    if (!this.#isListening()) return
    this.#scheduleRound()
    await this.#lane.add(async () => {
      if (this.#isListening()) await this.#call('flush', () => this.#reporter.flush?.())
    })
  }

  async close (): Promise<void> {
    await this.flush()
    // A stalled reporter would hold up the lane.
    if (this.#guard.state === 'stalled') await this.#closeReporter()
    else await this.#lane.add(() => this.#closeReporter())
  }

  /** Stops for good, counting whatever is undelivered as failed. */
  abort (): void {
    this.#aborter.abort()
    this.#guard.giveUp(CLOSED_FIRST)
    this.#shed(0, CLOSED_FIRST)
    this.#ledger.failed(this.#ledger.open, CLOSED_FIRST)
    this.#closeReporter()
  }

  #isListening (): boolean {
    return this.#state === 'open' && this.#guard.state === 'responsive'
  }

  async #start (): Promise<void> {
    const context: InternalContext = {
      byRoute: this.#settings.byRoute,
      signal: this.#aborter.signal,
      sent: (samples) => this.#ledger.sent(samples),
      failed: (samples, cause) => this.#ledger.failed(samples, cause),
      warn: (message, err) => this.#warn(`reporter:${this.name}`, message, err === undefined ? undefined : { err }),
      retryDropped: (reason, count) => this.#ledger.addUntold(reason, count)
    }
    await this.#call('start', () => this.#reporter.start?.(context))
  }

  /** Takes only the samples that were waiting when it began, so that steady traffic cannot starve the rest. */
  async #round (): Promise<void> {
    const backlog = this.#backlog
    const until = backlog.added
    let pausedAt = backlog.removed
    while (this.#state === 'open' && backlog.removed < until) {
      if (backlog.removed - pausedAt < SLICE_SAMPLES) {
        const batch = backlog.take(this.#settings.batchSize)
        const count = batch.valuesMs.length
        this.#ledger.open += count
        this.#settle(count, await this.#guard.call(() => this.#reporter.report(batch)))
      } else {
        await this.#pause(SLICE_SAMPLES)
        pausedAt = backlog.removed
      }
    }
    const gauges = this.#unsentGauges.take()
    if (gauges) await this.#sendGauges(gauges)
    if (this.#ledger.untold.size > 0) await this.#sendLosses()
  }

  #settle (count: number, failure: Failure): void {
    if (failure) {
      const cause = failure.cause ?? 'report() failed and gave no reason'
      this.#ledger.failed(count, cause)
      // What waited out a stall is too old to pass for the present.
      if (this.#guard.state === 'stalled') this.#shed(0, cause)
    } else if (this.#reporter.buffers !== true) {
      this.#ledger.sent(count)
    }
  }

  async #sendGauges (gauges: Gauges): Promise<void> {
    if (!this.#reporter.gauges || this.#state === 'closed') return
    await this.#call('gauges', () => this.#reporter.gauges?.(structuredClone(gauges)))
  }

  /** A loss stays untold until a call succeeds. */
  async #sendLosses (): Promise<void> {
    for (const [reason, count] of [...this.#ledger.untold]) {
      const told = this.#isListening() && await this.#call('dropped', () => this.#reporter.dropped?.(reason, count))
      if (!told) return
      this.#ledger.addUntold(reason, -count)
    }
  }

  async #closeReporter (): Promise<void> {
    if (this.#state === 'closed') return
    this.#state = 'closed'
    await this.#call('close', () => this.#reporter.close?.())
  }

  #shed (keep: number, cause: unknown): void {
    this.#ledger.lose(this.#backlog.shed(keep), cause)
  }

  /** Calls a method that carries no samples, and says whether it succeeded. */
  async #call (what: string, method: () => unknown): Promise<boolean> {
    const failure = await this.#guard.call(method)
    if (failure && !this.#aborter.signal.aborted) {
      // The same kind as lost samples: one outage fails every method, and should log one line.
      const message = `reporter ${this.name} failed in ${what}(). Check its destination`
      this.#warn(`send_failed:${this.name}`, message, { err: failure.cause }, 0)
    }
    return !failure
  }
}
