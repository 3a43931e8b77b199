# yaml-language-server: $schema=../../docs/hookspan.schema.json
tests:
  - name: a new image is announced
    pipeline: announce-image
    payload: {element: {id: 615e12bd90f5ca11cf8d951f, type: Image}}
    expect:
      requests:
        - path: /chat.postMessage
          json:
            channel: "#design"
            text: "New image in <https://client.apps.us.bluescape.com/${WORKSPACE_ID}|the workspace>"

  - name: a new note is not
    pipeline: announce-image
    payload: {element: {id: 5b452d36d8456b69b4000001, type: Note}}
    expect: {outcome: filtered}
