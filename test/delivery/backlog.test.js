import assert from 'node:assert/strict'
import fc from 'fast-check'
import t from 'tap'
import { Backlog } from '../../dist/lib/delivery/backlog.js'
import { SEED, range } from '../support/app.js'

const batchOf = (values) => ({ valuesMs: Float64Array.from(values), routes: values.map(String) })

t.test('a backlog behaves as a list, with each route beside its value', async (t) => {
  const step = fc.tuple(fc.constantFrom('add', 'add', 'take', 'shed'), fc.integer({ min: 1, max: 9 }))
  t.doesNotThrow(() => fc.assert(fc.property(fc.array(step, { maxLength: 40 }), (steps) => {
    const backlog = new Backlog()
    const model = []
    for (const [action, count] of steps) {
      if (action === 'add') {
        const values = range(count, backlog.added)
        model.push(...values)
        backlog.add(batchOf(values))
      } else if (action === 'shed') {
        assert.equal(backlog.shed(count), model.splice(0, model.length - count).length)
      } else if (model.length > 0) {
        const batch = backlog.take(count)
        assert.ok(batch.valuesMs.length >= 1 && batch.valuesMs.length <= count)
        assert.deepEqual(batch, batchOf(model.splice(0, batch.valuesMs.length)))
      }
      assert.equal(backlog.added - backlog.removed, model.length)
    }
  }), { ...SEED, numRuns: 500 }))
})
