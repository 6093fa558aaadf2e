export function render({model, el}) {
  const draw = () => { el.innerHTML = model.html }
  model.on("html", draw)
  draw()
}
