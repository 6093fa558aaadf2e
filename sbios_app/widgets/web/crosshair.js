// Draws the crosshair where the pointer is, at once. The server's own replaces it, with the slices through that place.
const PATIENCE_MS = 2000

export default ({tiles, crosshair}, {x, y}) => {
  if (!crosshair.tags.length || x == null || y == null) return
  const boxes = [...tiles.data.x].map((left, i) => {
    const bottom = tiles.data.y[i]
    return {left, bottom, right: left + tiles.data.dw[i], top: bottom + tiles.data.dh[i]}
  })
  const holds = (box, across, up) => box.left <= across && across <= box.right && box.bottom <= up && up <= box.top
  const box = boxes.find((one) => holds(one, x, y))
  if (!box) return

  const old = crosshair.data, gap = 0.025 * (box.top - box.bottom)
  const others = [...old.x0]
    .map((x0, i) => [x0, old.y0[i], old.x1[i], old.y1[i]])
    .filter(([x0, y0, x1, y1]) => !holds(box, (x0 + x1) / 2, (y0 + y1) / 2))
  const segments = [
    ...others,
    [box.left, y, Math.max(x - gap, box.left), y],
    [Math.min(x + gap, box.right), y, box.right, y],
    [x, box.bottom, x, Math.max(y - gap, box.bottom)],
    [x, Math.min(y + gap, box.top), x, box.top],
  ]
  const data = Object.fromEntries(["x0", "y0", "x1", "y1"].map((name, i) => [name, segments.map((ends) => ends[i])]))
  const settled = crosshair.foreseen === old ? crosshair.settled : old
  crosshair.setv({data}, {sync: false})
  Object.assign(crosshair, {settled, foreseen: crosshair.data})

  // The server says nothing where the pointer is on the same voxel as before, or on none.
  const drawn = crosshair.data
  setTimeout(() => crosshair.data === drawn && crosshair.setv({data: settled}, {sync: false}), PATIENCE_MS)
}
