import t from 'tap'
import { Excess } from '../../../dist/lib/gauges/waits/excess.js'

/**
 * An app that can serve 100 requests a second, each on a new connection, and whose queue holds 512. Each part of the
 * load is `[seconds, arrivals a second, what it accepts a second, what it serves a second]`. Gives the last reading.
 */
function excessAfter (...parts) {
  const excess = new Excess()
  const look = { at: 0, length: 0, accepted: 0, served: 0 }
  for (const [seconds, arriving, accepting = 100, serving = accepting] of parts) {
    for (let ms = 0; ms < seconds * 1000; ms += 50) {
      const accepted = Math.min(accepting / 20, look.length + arriving / 20)
      look.length = Math.min(512, look.length + arriving / 20 - accepted)
      look.accepted += accepted
      look.served += accepted * serving / accepting || 0
      look.at += 50
      // A paused app does not look.
      if (accepting > 0) excess.note({ ...look })
    }
  }
  return Math.round(excess.read() * 100) / 100
}

const CALM = [2, 60]

for (const [name, parts, expected] of [
  ['a load under capacity', [CALM], 0],
  ['a queue that grows', [CALM, [2, 300]], 2],
  ['a queue that has been full for a minute', [CALM, [60, 600]], 5],
  ['a surge that has become steeper', [CALM, [10, 110], [5.5, 160]], 0.6],
  ['a queue that drains', [CALM, [10, 600], [2, 60]], 0],
  ['a second surge, before the queue has drained', [CALM, [10, 600], [3, 0], [10, 200]], 1],
  ['a surge that is not yet a second old', [CALM, [0.5, 600]], 0],
  ['a pause', [CALM, [3, 60, 0], [0.05, 60]], 0],
  ['a pause at capacity, after which the queue stays', [CALM, [2, 100, 0], [10, 100]], 0],
  ['a pool that opens within 200 ms in a busy app', [CALM, [0.2, 1000, 4, 100], [1.5, 0, 4, 100]], 0],
  ['a flood of empty connections', [CALM, [10, 10_500, 10_000, 60]], 0.05]
]) {
  t.test(`${name} gives an excess of ${expected}`, async (t) => {
    t.equal(excessAfter(...parts), expected)
  })
}

t.test('a full queue holds its figure when a slow turn ends before the place that it freed is taken', async (t) => {
  const excess = new Excess()
  const note = (at, length, accepted) => excess.note({ at, length, accepted, served: at / 10 })
  for (let i = 0; i <= 10; i++) note(i * 100, i * 50, i)
  for (let turn = 1; turn <= 6; turn++) note(1000 + turn * 600, 512, 10 + turn)
  note(5200, 511, 17)
  t.equal(excess.read(), 5)
})
