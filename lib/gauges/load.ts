import { performance } from 'node:perf_hooks'
import type { RequestObserver } from '../measure/hook.js'
import type { Load } from '../reporter.js'
import type { Warn } from '../warnings.js'
import { monitorEventLoop } from './event-loop.js'
import { createRequestWatcher } from './in-flight.js'
import { createLongTurnProbe } from './waits/long-turn.js'
import { createWaitMeter } from './waits/meter.js'

export interface LoadMeter extends RequestObserver {
  /** The load since the last read. */
  readonly read: () => Load
  readonly stop: () => void
}

/** `inLongTurn` is called now and then while Node is too busy to run timers. */
export function createLoadMeter (server: unknown, inLongTurn: () => void, warn: Warn): LoadMeter {
  /** Every request so far, those of routes that opt out included. */
  let served = 0
  const waits = createWaitMeter(server, { wake: () => eventLoop.wake(), served: () => served, warn })
  const probe = createLongTurnProbe(() => {
    waits.onPoll()
    inLongTurn()
  })
  const eventLoop = monitorEventLoop({
    onTick () {
      probe.endTurn()
      waits.onPoll()
    },
    onIdleUntil: waits.onIdleUntil
  })
  let inFlight = 0
  let requests = 0
  let busyMs = 0
  let busySince = 0
  let lastRead = performance.now()

  const watch = createRequestWatcher(() => {
    if (--inFlight === 0) busyMs += performance.now() - busySince
  })

  function countServed (): void {
    served++
    probe.countRequest()
  }

  return {
    onRequest (request, reply, now) {
      countServed()
      eventLoop.wake()
      requests++
      waits.onRequest(request.raw.socket, now)
      if (watch(request, reply) && inFlight++ === 0) busySince = now
    },
    onOptedOut: countServed,
    read () {
      const now = performance.now()
      if (inFlight > 0) busyMs += now - busySince
      const utilization = Math.min(1, busyMs / (now - lastRead) || 0)
      const loop = eventLoop.read()
      const { excess = 0, ...queue } = waits.read()
      // While connections stand in the queue the loop is never idle, whatever it was earlier in this reading.
      const demand = excess > 0 ? 1 + excess : loop.eventLoopUtilization
      const load = { inFlight, requests, utilization, ...loop, ...demand !== undefined && { demand }, ...queue }
      requests = busyMs = 0
      busySince = lastRead = now
      return load
    },
    stop () {
      eventLoop.stop()
      probe.stop()
      waits.stop()
    }
  }
}
