import { performance } from 'node:perf_hooks'
import t from 'tap'
import { createPacer } from '../../dist/lib/delivery/pacer.js'
import { microtasksDone, replace } from '../support/app.js'

/** Has one pause last `pauseMs`, lets `laterMs` pass, and counts the pauses that are then skipped. */
async function skippedAfter (t, pauseMs, laterMs) {
  let now = 0
  replace(t, performance, 'now', () => now)
  const { pause, countSample } = createPacer()
  const long = pause(2)
  now += pauseMs
  countSample()
  await long

  now += laterMs
  let skipped = 0
  const skip = () => pause(2).then(() => { skipped++ })
  for (let i = 0; i < 100; i++) skip()
  await microtasksDone()
  return skipped
}

for (const [pauseMs, laterMs, skipped] of [[49, 0, 0], [100, 0, 2], [1000, 999, 20], [1000, 1000, 0], [9000, 0, 20]]) {
  t.test(`${laterMs} ms after a pause of ${pauseMs} ms, ${skipped} pauses are skipped`, async (t) => {
    t.equal(await skippedAfter(t, pauseMs, laterMs), skipped)
  })
}
