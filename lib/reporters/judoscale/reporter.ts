import type { Reporter, ReporterContext } from '../../reporter.js'
import { resolveJudoscaleOptions, type JudoscaleOptions } from './options.js'
import { post } from './post.js'

export type { JudoscaleOptions }

/** Rows already written as JSON, so that posting a large report does not block the event loop. */
interface Chunk {
  readonly json: Uint8Array
  readonly rows: number
  /** Gauge rows are not samples. */
  readonly samples: number
}

/** A test holds this equal to the version in package.json, which a bundled app cannot read. */
const VERSION = '0.1.0'
/** About 2.7 MB: ten seconds at 10,000 requests a second. */
const MAX_ROWS = 100_000

const epochSeconds = (): number => Math.floor(Date.now() / 1000)

export function judoscaleReporter (options: JudoscaleOptions = {}): Reporter {
  const { reportsUrl, container, intervalMs } = resolveJudoscaleOptions(options, process.env)
  const envelope = JSON.stringify({
    container,
    pid: process.pid,
    adapters: { 'fastify-queue-time': { adapter_version: VERSION, runtime_version: process.version } },
    config: { version: VERSION, container, report_interval_seconds: intervalMs / 1000 }
  })
  const opening = Buffer.from(`${envelope.slice(0, -1)},"metrics":[`)
  let context: ReporterContext
  let chunks: Chunk[] = []
  let heldRows = 0
  let posting: Promise<void> | undefined
  let timer: NodeJS.Timeout | undefined

  /** Each row in `json` has a comma before it. */
  function hold (json: string, rows: number, samples: number): void {
    // Not Buffer.from(): a small chunk would keep a whole slab of Node's shared pool alive.
    if (rows > 0) chunks.push({ json: new TextEncoder().encode(json), rows, samples })
    heldRows += rows
    while (heldRows > MAX_ROWS) {
      const oldest = chunks.shift()!
      heldRows -= oldest.rows
      context.failed(oldest.samples, 'its buffer is full: lower intervalMs')
    }
  }

  async function postHeld (url: URL): Promise<void> {
    const samples = chunks.reduce((sum, chunk) => sum + chunk.samples, 0)
    const body = Buffer.concat([opening, ...chunks.map(({ json }, i) => i === 0 ? json.subarray(1) : json), Buffer.from(']}')])
    chunks = []
    heldRows = 0
    const failure = await post(url, body, context.signal)
    posting = undefined
    if (!failure) context.sent(samples)
    else if (samples > 0) context.failed(samples, failure)
    else if (!context.signal.aborted) context.warn(failure.message)
  }

  if (!reportsUrl) {
    return {
      name: 'judoscale',
      start (given) {
        context = given
        context.warn('JUDOSCALE_URL is not set, so nothing is reported to Judoscale')
      },
      report: ({ valuesMs }) => context.failed(valuesMs.length)
    }
  }

  return {
    name: 'judoscale',
    buffers: true,

    start (given) {
      context = given
      // An empty report goes too: it tells Judoscale that this instance is alive.
      timer = setInterval(() => { posting ??= postHeld(reportsUrl) }, intervalMs).unref()
    },

    report ({ valuesMs }) {
      const kept = valuesMs.subarray(-MAX_ROWS)
      context.failed(valuesMs.length - kept.length, 'a batch is larger than its buffer: lower batchSize')
      const before = `,[${epochSeconds()},`
      let json = ''
      for (const ms of kept) json += `${before}${Math.round(ms)},"qt",null]`
      hold(json, kept.length, kept.length)
    },

    gauges ({ load, jobs = [] }) {
      const rows: Array<[value: number, id: string, queue: string | null]> = load ? [[load.utilization * 100, 'up', null]] : []
      for (const { name, latencyMs, depth } of jobs) {
        rows.push([latencyMs, 'qt', name])
        if (depth !== undefined) rows.push([depth, 'qd', name])
      }
      hold(rows.map(([value, ...rest]) => `,${JSON.stringify([epochSeconds(), Math.round(value), ...rest])}`).join(''), rows.length, 0)
    },

    async flush () {
      await posting
      if (heldRows > 0) await (posting ??= postHeld(reportsUrl))
    },

    close: () => clearInterval(timer)
  }
}
