// Times every turn of the event loop while the worker drains, with nothing else to do in it.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { createDriver } from '../support/driver.js'

const input = JSON.parse(process.argv[2])
const { app, burst, run, finish } = await createDriver(input)
await run(200_000)

const turnsMs = []
for (let drain = 0; drain < input.drains; drain++) {
  // Lets the receiver catch up.
  await sleep(2)
  burst(input.queued)
  const { measured } = app.queueTime.stats()
  for (let last = performance.now(); app.queueTime.stats().reporters.dogstatsd.sent < measured;) {
    await nextTurn()
    const now = performance.now()
    turnsMs.push(now - last)
    last = now
  }
}
process.send({ turnsMs, expected: await finish() })
