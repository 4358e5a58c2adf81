import { performance } from 'node:perf_hooks'
import type { onRequestHookHandler } from 'fastify'
import { monitorEventLoop } from './event-loop.js'
import { createRequestWatcher } from './in-flight.js'
import type { Load } from '../reporter.js'
import { createConfigReader } from '../measure/route-config.js'

export interface LoadMeter {
  readonly hook: onRequestHookHandler
  /** The load since the last read. */
  readonly read: () => Load
  readonly stop: () => void
}

export function createLoadMeter (): LoadMeter {
  const eventLoop = monitorEventLoop()
  const configOf = createConfigReader()
  let inFlight = 0
  let requests = 0
  let busyMs = 0
  let busySince = 0
  let lastRead = performance.now()

  const watch = createRequestWatcher(
    () => { if (inFlight++ === 0) busySince = performance.now() },
    () => { if (--inFlight === 0) busyMs += performance.now() - busySince }
  )

  return {
    hook (request, reply, done) {
      if (configOf(request).queueTime !== false) {
        requests++
        watch(request, reply)
      }
      done()
    },
    read () {
      const now = performance.now()
      if (inFlight > 0) busyMs += now - busySince
      const load = { inFlight, requests, utilization: Math.min(1, busyMs / (now - lastRead) || 0), ...eventLoop.read() }
      requests = busyMs = 0
      busySince = lastRead = now
      return load
    },
    stop: eventLoop.stop
  }
}
