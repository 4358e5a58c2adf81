import dgram from 'node:dgram'
import { performance } from 'node:perf_hooks'
import t from 'tap'
import { createScheduler } from '../../dist/lib/delivery/scheduler.js'
import { block, microtasksDone, nextTurn, range, replace, startApp } from '../support/app.js'

/** Has one yield last `yieldMs`, lets `laterMs` pass, and counts the yields that are then skipped. */
async function skippedAfter (t, yieldMs, laterMs) {
  let now = 0
  replace(t, performance, 'now', () => now)
  const { runSteps, countSample } = createScheduler()
  const long = runSteps(range(2), async () => 2)
  await microtasksDone()
  now += yieldMs
  countSample()
  await long

  now += laterMs
  let steps = 0
  runSteps(range(100), async () => ++steps)
  await microtasksDone()
  return steps - 1
}

for (const [yieldMs, laterMs, skipped] of [[49, 0, 0], [100, 0, 2], [1000, 999, 20], [1000, 1000, 0], [9000, 0, 20]]) {
  t.test(`${laterMs} ms after a yield of ${yieldMs} ms, ${skipped} yields are skipped`, async (t) => {
    t.equal(await skippedAfter(t, yieldMs, laterMs), skipped)
  })
}

t.test('with turns of 1 s, samples and gauges are sent within their interval and two turns', async (t) => {
  const sent = []
  // Slow sends, because the promise must hold on a slow machine too.
  const realSend = replace(t, dgram.Socket.prototype, 'send', function (bytes, ...rest) {
    sent.push(String(bytes))
    block(2)
    return realSend.call(this, bytes, ...rest)
  })
  const intervals = { flushIntervalMs: 500, gaugeIntervalMs: 500 }
  const dogstatsd = { pack: false, tags: { padding: 'x'.repeat(30) } }
  const { burst, agent, stats } = await startApp(t, { load: true, ...intervals, dogstatsd })
  // Enough for four bursts of datagrams, and too few to fill a batch.
  await burst(range(1000))
  // The interval runs out in the first turn.
  for (let turn = 0; turn < 3; turn++) {
    await nextTurn()
    block(1000)
  }
  t.equal(stats().reporters.dogstatsd.sent, 1000)
  t.match(sent.join('\n'), /^fastify\.queue\.requests:1000\|/m)
  t.ok(sent.length > 3 * 16, `it took ${sent.length} datagrams`)
  t.equal((await agent.samples(1000)).length, 1000)
})
