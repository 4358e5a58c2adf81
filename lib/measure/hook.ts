import type { IncomingMessage } from 'node:http'
import type { Http2ServerRequest } from 'node:http2'
import { performance } from 'node:perf_hooks'
import type { FastifyReply, FastifyRequest, onRequestHookHandler } from 'fastify'
import type { SampleQueue } from '../delivery/queue.js'
import type { Warn } from '../warnings.js'
import { createMeasure, type MeasureSettings, type RequestCounts } from './measure.js'
import { createConfigReader } from './route-config.js'
import { createRouteTable } from './routes.js'

export interface HookSettings extends MeasureSettings {
  readonly maxBodyBytes: number
  readonly byRoute: boolean
}

/** Is told of every request, so that `load` needs no hook of its own. `now` is from the monotonic clock. */
export interface RequestObserver {
  readonly onRequest: (request: FastifyRequest, reply: FastifyReply, now: number) => void
  readonly onOptedOut: () => void
}

export interface HookParts {
  readonly counts: RequestCounts
  readonly queue: Pick<SampleQueue, 'push'>
  readonly notify: () => void
  readonly observer: RequestObserver | undefined
  readonly warn: Warn
}

const WARN_AFTER_MISSING = 1000

/** Some proxies stamp a request before its body arrives, so a slow upload would read as a wait. */
function isUpload (raw: IncomingMessage | Http2ServerRequest, maxBodyBytes: number): boolean {
  if (raw.headers['transfer-encoding'] !== undefined) return true
  const length = raw.headers['content-length']
  if (length !== undefined) return Number(length) > maxBodyBytes
  // HTTP/2 has no chunked encoding: a body of unknown length shows as a stream left open after the headers.
  return raw.httpVersionMajor === 2 && !(raw as Http2ServerRequest).stream.endAfterHeaders
}

/** The per-request path: measure, count, push. No I/O, no promise, and `notify` only schedules. */
export function createHook (settings: HookSettings, parts: HookParts): onRequestHookHandler {
  const { counts, queue, notify, observer, warn } = parts
  const { maxBodyBytes } = settings
  const measure = createMeasure(settings, counts, warn)
  const configOf = createConfigReader()
  const routeOf = settings.byRoute ? createRouteTable() : undefined

  function countMissing (): void {
    if (++counts.missing !== WARN_AFTER_MISSING) return
    const stamped = counts.measured + counts.invalid + counts.future + counts.stale
    if (stamped > 0) return
    const trouble = `none of the first ${WARN_AFTER_MISSING} requests had ${settings.headers.join(' or ')}`
    warn('missing', `${trouble}. Have the proxy set it`, undefined, WARN_AFTER_MISSING)
  }

  return function queueTimeHook (request, reply, done) {
    const config = configOf(request)
    let now: number | undefined
    if (config.queueTime === false) observer?.onOptedOut()
    else observer?.onRequest(request, reply, now = performance.now())

    const skip = config.queueTime === false || (maxBodyBytes !== Infinity && isUpload(request.raw, maxBodyBytes))
    const outcome = skip ? 'skipped' : measure(request.headers, now)

    if (typeof outcome === 'number') {
      request.queueTimeMs = outcome
      counts.measured++
      queue.push(outcome, routeOf?.(config.url, request.method))
      notify()
    } else {
      // Scopes made before the plugin was registered lack the decorator's default.
      request.queueTimeMs = null
      if (outcome === 'missing') countMissing()
      else if (outcome === 'skipped') counts.skipped++
      else {
        counts[outcome]++
        notify()
      }
    }
    done()
  }
}
