// Offers requests at a fixed rate, a burst every 10 ms.
import { setTimeout as sleep } from 'node:timers/promises'
import { cpuNs } from '../support/cpu.js'
import { createDriver } from '../support/driver.js'

const input = JSON.parse(process.argv[2])
const { app, burst } = await createDriver(input)
const nowMs = () => Number(process.hrtime.bigint()) / 1e6
const perBurst = input.rate / 100
let offeredMsSum = 0

const offer = (seconds) => new Promise((resolve) => {
  const began = nowMs()
  let bursts = 0
  ;(function tick () {
    offeredMsSum += nowMs() * perBurst
    burst(perBurst)
    if (++bursts === seconds * 100) resolve()
    else setTimeout(tick, began + bursts * 10 - nowMs())
  })()
})

await offer(input.warmUpSeconds)
const before = cpuNs()
await offer(input.seconds)
const cpuMsPerSecond = (cpuNs() - before) / 1e6 / input.seconds

// No flush: the last samples wait as long as they would in production.
while (app.queueTime?.stats().queued > 0) await sleep(20)
await sleep(20)
const { measured = 0, dropped = 0 } = app.queueTime?.stats() ?? {}
global.gc()
await sleep(20)
global.gc()
const { arrayBuffers: bufferBytes } = process.memoryUsage()
process.send({ cpuMsPerSecond, offeredMsSum, measured, dropped, expected: measured - dropped, bufferBytes })
