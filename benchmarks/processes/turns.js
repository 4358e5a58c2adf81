// Times each turn of the event loop in which the worker takes or sends samples, with nothing else to do in it.
import { setImmediate as nextTurn, setTimeout as sleep } from 'node:timers/promises'
import { progressIn } from '../../test/support/hold-timer.js'
import { createDriver } from '../support/driver.js'

const input = JSON.parse(process.argv[2])
const { app, burst, run, finish } = await createDriver(input)
await run(200_000)

const progress = () => progressIn(app.queueTime.stats())

const turnsMs = []
for (let drain = 0; drain < input.drains; drain++) {
  // Lets the receiver catch up.
  await sleep(2)
  burst(input.queued)
  const { measured } = app.queueTime.stats()
  for (let before = progress(); before < 2 * measured; before = progress()) {
    const began = performance.now()
    await nextTurn()
    const ms = performance.now() - began
    if (progress() > before) turnsMs.push(ms)
  }
}
process.send({ turnsMs, expected: await finish() })
