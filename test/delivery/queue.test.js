import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { SampleQueue } from '../../dist/lib/delivery/queue.js'
import { SEED, range } from '../support/app.js'

t.test('the ring behaves as a list that drops its oldest, with each route beside its value', async (t) => {
  const step = fc.tuple(fc.constantFrom('push', 'pushAll', 'take', 'abandon'), fc.integer({ min: 1, max: 12 }))
  const anySteps = fc.array(step, { maxLength: 40 })
  t.doesNotThrow(() => fc.assert(fc.property(fc.integer({ min: 1, max: 9 }), anySteps, (capacity, steps) => {
    const queue = new SampleQueue(capacity, true)
    const model = []
    for (const [action, count] of steps) {
      if (action === 'push') {
        for (let i = 0; i < count; i++) {
          model.push(queue.pushed)
          queue.push(queue.pushed, `route ${queue.pushed}`)
        }
        model.splice(0, model.length - capacity)
      } else if (action === 'pushAll') {
        const values = range(count, queue.pushed)
        model.push(...values)
        const batch = { valuesMs: Float64Array.from(values), routes: values.map((value) => `route ${value}`) }
        assert.equal(queue.pushAll(batch), model.splice(0, model.length - capacity).length)
      } else if (action === 'take') {
        const expected = model.splice(0, count)
        const routes = expected.map((value) => `route ${value}`)
        assert.deepEqual(queue.take(count), { valuesMs: Float64Array.from(expected), routes })
      } else {
        assert.equal(queue.abandon(), model.splice(0).length)
      }
      assert.equal(queue.size, model.length)
      assert.equal(queue.pushed, queue.drained + queue.overflowed + queue.abandoned + queue.size)
    }
  }), { ...SEED, numRuns: 500 }))
})
